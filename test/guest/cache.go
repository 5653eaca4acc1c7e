package guest

import (
	"errors"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// DropCaches empties the page cache. Pages belong to the cgroup that first
// reads them, so a measurement starts with this.
func DropCaches(tb testing.TB) {
	tb.Helper()
	unix.Sync()
	if Kernel() == job.Stock61 { // It leaves each CPU's batch of new pages cached, unless something else empties those.
		Write(tb, "/proc/sys/vm/compact_memory", "1")
	}
	Write(tb, "/proc/sys/vm/drop_caches", "3")
}

// SetMGLRU switches between MGLRU and classic LRU until the test ends.
func SetMGLRU(tb testing.TB, on bool) {
	tb.Helper()
	const knob = "/sys/kernel/mm/lru_gen/enabled"
	before := Read(tb, knob)
	tb.Cleanup(func() { Write(tb, knob, before) })
	if on {
		Write(tb, knob, "y")
	} else {
		Write(tb, knob, "n")
	}
}

// Resident says which pages of a file are cached, without touching them.
func Resident(tb testing.TB, path string) []bool {
	tb.Helper()
	f, err := os.Open(path)
	Must(tb, err)
	defer f.Close()
	info, err := f.Stat()
	Must(tb, err)
	mapping, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	Must(tb, err)
	defer func() { Must(tb, unix.Munmap(mapping)) }()

	// The kernel sets only the lowest bit of each byte, which makes it a bool.
	resident := make([]bool, (len(mapping)+PageSize-1)/PageSize)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE,
		uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)), uintptr(unsafe.Pointer(&resident[0])))
	if errno != 0 {
		tb.Fatalf("mincore %s: %v", path, errno)
	}
	return resident
}

// ResidentShare is the part of a file that is cached, from 0 to 1.
func ResidentShare(tb testing.TB, path string) float64 {
	tb.Helper()
	resident := Resident(tb, path)
	return float64(Count(resident)) / float64(len(resident))
}

// Count counts the pages that are resident.
func Count(resident []bool) (pages int) {
	for _, cached := range resident {
		if cached {
			pages++
		}
	}
	return pages
}

// WithEachLRU runs a test under classic LRU and under MGLRU.
func WithEachLRU(t *testing.T, test func(*testing.T)) {
	for _, name := range []string{"classic", "mglru"} {
		t.Run(name, func(t *testing.T) {
			SetMGLRU(t, name == "mglru")
			test(t)
		})
	}
}

// Uncache drops one file from the page cache.
func Uncache(tb testing.TB, path string) {
	tb.Helper()
	Must(tb, withFile(path, os.O_RDONLY, func(f *os.File) error {
		return errors.Join(syncFile(f), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	}))
}

// sync takes a file system that cannot be written for one that has nothing to write.
func syncFile(f *os.File) error {
	if err := f.Sync(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}
