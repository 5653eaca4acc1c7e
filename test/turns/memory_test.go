//go:build vm

package turns

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/guest"
)

func keeping(file string) setting { return setting{"lru", []string{"keep", file}} }

// expectOneMorePass allows each setting a pass over the file more than no policy takes.
func expectOneMorePass(t *testing.T, size int64, in func(*testing.T) guest.Cgroup, work func(*testing.T, guest.Cgroup), settings ...setting) {
	kernel := none.run(t, in, work)
	for _, s := range settings {
		got := s.run(t, in, work)
		// When the kernel begins to swap is partly chance, and none of the policy's doing if that has evicted nothing.
		if got.read > kernel.read+size && got.stats.Evictions > 0 {
			t.Errorf("%s has read %d MiB, and no policy %d", s, got.read>>20, kernel.read>>20)
		} else if saved := got.stats.SavedBytes; saved != nil && *saved > max(kernel.read-got.read, 0)+size/2 {
			t.Errorf("%s shows a saving of %d MiB", s, *saved>>20)
		}
	}
}

func TestLazilyFreedMemoryBecomesCache(t *testing.T) {
	const size = 160 * mib
	file := guest.NewFile(t, slowDir(t), size)
	expectOneMorePass(t, size, limit(256*mib), func(t *testing.T, c guest.Cgroup) {
		w := c.Worker(t)
		w.Allocate(t, 170*mib)
		w.Advise(t, unix.MADV_FREE)
		loop(t, w, file, 8)
	}, auto, mru, keeping(file))
}

func TestMemoryThatIsFreedLaterDoesToo(t *testing.T) {
	const size = 80 * mib
	file := guest.NewFile(t, slowDir(t), size)
	// The MGLRU of Linux 7.3 never gets to such memory by itself.
	var kernelsShare float64
	for _, s := range []setting{none, mru, keeping(file)} {
		s.run(t, limit(128*mib), func(t *testing.T, c guest.Cgroup) {
			w := c.Worker(t)
			w.Allocate(t, 85*mib)
			loop(t, w, file, 2)
			w.Advise(t, unix.MADV_FREE)
			loop(t, w, file, 3)
			if share := c.Loop(t, w, file, size, 2); s.policy == "" {
				kernelsShare = share
			} else if share > kernelsShare+0.05 {
				t.Errorf("a pass still reads %.2f of a file that would fit, and %.2f with no policy", share, kernelsShare)
			}
		})
	}
}

func TestIdleMemoryIsSwapped(t *testing.T) {
	const size = 40 * mib
	guest.SetMGLRU(t, false)
	guest.Swap(t)
	file := guest.NewFile(t, slowDir(t), size)
	expectOneMorePass(t, size, limit(64*mib), func(t *testing.T, c guest.Cgroup) {
		w := c.Worker(t)
		w.Allocate(t, 44*mib)
		w.Advise(t, unix.MADV_COLD) // Memory that has just been filled would look busy.
		loop(t, w, file, 12)
	}, auto, mru, keeping(file))
}
