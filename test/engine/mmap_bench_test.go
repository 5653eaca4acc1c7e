//go:build vm

package engine

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/guest"
)

// pageOut asks Linux to reclaim a file's mapping in another process.
func pageOut(b *testing.B, pid int, file string) {
	var vector [2]uintptr
	for line := range strings.Lines(guest.Read(b, fmt.Sprintf("/proc/%d/maps", pid))) {
		if strings.Contains(line, file) {
			_, err := fmt.Sscanf(line, "%x-%x", &vector[0], &vector[1])
			must(b, err)
		}
	}
	vector[1] -= vector[0]
	process, err := unix.PidfdOpen(pid, 0)
	must(b, err)
	defer unix.Close(process)
	if _, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE, uintptr(process), uintptr(unsafe.Pointer(&vector)), 1, unix.MADV_PAGEOUT, 0, 0); errno != 0 {
		b.Fatal(errno)
	}
}

// BenchmarkMappedFiles finds how much of the use of a mapped file an engine sees,
// and how much of such a file user space can drop.
func BenchmarkMappedFiles(b *testing.B) {
	all := guest.Pages(0, fitsPages)
	for _, lru := range []string{"classic", "mglru"} {
		b.Run(lru, func(b *testing.B) {
			guest.SetMGLRU(b, lru == "mglru")
			file, box := guest.NewFile(b, guest.Dir(b), fits), newBox(b, "lru")
			box.Scan(b, file, readSize)
			seen := func(name string, use func()) {
				before := box.Active(b).Hits
				use()
				b.ReportMetric(100*float64(box.Active(b).Hits-before)/fitsPages, "%-seen-"+name)
			}
			seen("map-use-unmap", func() { box.Touch(b, file, all); box.Unmap(b, file) })
			box.Touch(b, file, all)
			seen("while-mapped", func() { box.Touch(b, file, all) })

			dropped := func(name string, drop func()) {
				box.Touch(b, file, all)
				drop()
				b.ReportMetric(100-100*guest.ResidentShare(b, file), "%-dropped-"+name)
			}
			dropped("fadvise", func() { guest.Uncache(b, file) })
			dropped("pageout", func() { pageOut(b, box.PID(), file) })
			box.Cgroup.Worker(b).Touch(b, file, all)
			dropped("pageout-of-two", func() { pageOut(b, box.PID(), file) })

			b.ReportMetric(0, "ns/op")
			if _, err := os.Stat("/sys/kernel/mm/page_idle/bitmap"); err != nil {
				b.Log("this kernel has no idle page tracking")
			}
		})
	}
}
