//go:build vm

package policies

import (
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// These policies evict from a queue of 1% of the cache, which the dirty pages would fill.
func TestDirtyVictimsDoNotJamAPolicy(t *testing.T) {
	// Too few for the kernel to write them back in the background
	const dirtyPages, filePages, cachePages = 384, 2 * limit / guest.PageSize, limit / guest.PageSize
	guest.Sysctl(t, "vm/dirty_writeback_centisecs", "0")
	dir := guest.Dir(t)
	file := guest.NewFile(t, dir, filePages*guest.PageSize)
	for _, policy := range []string{"lirs", "tinylfu"} {
		t.Run(policy, func(t *testing.T) {
			defer guest.Uncache(t, file)
			log, cgroup := guest.NewFile(t, dir, dirtyPages*guest.PageSize), guest.NewCgroup(t, limit)
			a, worker, random := cgroup.Attach(t, policy), cgroup.Worker(t), rand.New(rand.NewPCG(1, 0))
			read := func(count int) {
				pages := make([]uint32, count)
				for i := range pages {
					pages[i] = random.Uint32N(filePages)
				}
				worker.ReadInStep(t, a, file, pages)
			}
			read(2 * cachePages)
			worker.Overwrite(t, log, guest.Pages(0, dirtyPages))
			before := a.Active(t)
			read(cachePages / 2)
			after := a.InForce(t)
			own, fallback := after.Evictions-before.Evictions, after.FallbackEvictions-before.FallbackEvictions
			t.Logf("the policy evicted %d pages, and the kernel's %d", own, fallback)
			if own < cachePages/8 || fallback > own/8 {
				t.Error("the policy does not decide")
			}
			if dirty := cgroup.Stat(t, "memory.stat", "file_dirty") / guest.PageSize; dirty < dirtyPages*3/4 {
				t.Errorf("only %d pages are still dirty", dirty)
			}

			// A use takes a page back. Once they are clean the others go, but for those that the policy has kept.
			const inUse = 16
			for range 3 {
				worker.Read(t, log, guest.Pages(0, inUse))
			}
			syscall.Sync()
			read(cachePages / 2)
			resident := guest.Resident(t, log)
			if kept, others := guest.Count(resident[:inUse]), guest.Count(resident[inUse:]); kept < inUse*3/4 || others > dirtyPages*2/3 {
				t.Errorf("%d pages in use are cached, and %d others", kept, others)
			}
		})
	}
}
