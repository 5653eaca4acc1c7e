package guest

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// DyingCgroups counts the removed cgroups that something other than cached pages keeps alive.
func DyingCgroups(tb testing.TB) int64 {
	tb.Helper()
	// A freeze empties the journal, which holds on to cached metadata.
	Freeze(tb, job.Data)()
	DropCaches(tb)
	return Cgroup("/sys/fs/cgroup").Stat(tb, "cgroup.stat", "nr_dying_descendants")
}

// lockOwnProgram keeps this program cached until the test ends. Otherwise a copy of it that
// runs in a cgroup could read a page again, and this process would map it and pin that cgroup.
func lockOwnProgram(tb testing.TB) {
	Must(tb, withFile("/proc/self/exe", os.O_RDONLY, func(f *os.File) error {
		info, err := f.Stat()
		if err != nil {
			return err
		}
		mapping, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return err
		}
		tb.Cleanup(func() { Must(tb, unix.Munmap(mapping)) })
		return unix.Mlock(mapping)
	}))
}

// ExpectFreed checks, when the test ends, that BPF objects, pins and dying cgroups are as they are now.
func ExpectFreed(tb testing.TB) {
	lockOwnProgram(tb)
	objects, dying := BPFObjects(), DyingCgroups(tb)
	tb.Cleanup(func() {
		Eventually(tb, func() error {
			left := slices.DeleteFunc(BPFObjects(), func(object string) bool { return slices.Contains(objects, object) })
			pinned, _ := os.ReadDir(pins.Root)
			if more := DyingCgroups(tb) - dying; len(left) > 0 || len(pinned) > 0 || more > 0 {
				return fmt.Errorf("left over: %v, %v and %d dying cgroups", left, pinned, more)
			}
			return nil
		})
	})
}

// BPFObjects lists the programs and maps that are loaded.
func BPFObjects() []string {
	var objects []string
	for id, err := ebpf.ProgramGetNextID(0); err == nil; id, err = ebpf.ProgramGetNextID(id) {
		if program, err := ebpf.NewProgramFromID(id); err == nil {
			// systemd and the runtimes filter each cgroup's devices and packets.
			if kind := program.Type(); kind != ebpf.CGroupDevice && kind != ebpf.CGroupSKB {
				objects = append(objects, fmt.Sprint("program ", id, " ", kind))
			}
			program.Close()
		}
	}
	for id, err := ebpf.MapGetNextID(0); err == nil; id, err = ebpf.MapGetNextID(id) {
		objects = append(objects, fmt.Sprint("map ", id))
	}
	return objects
}
