//go:build vm

package turns

import (
	"strings"
	"sync"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

func TestWhatWasAskedForIsNotEvictedUnused(t *testing.T) {
	file := guest.NewFile(t, slowDir(t), 128*mib)
	work := func(t *testing.T, c guest.Cgroup) {
		w := c.Worker(t)
		for range 8 {
			w.ScanAsking(t, file, 16*mib)
		}
	}
	kernel := none.run(t, limit(64*mib), work)
	for _, s := range []setting{auto, mru} {
		got := s.run(t, limit(64*mib), work)
		if wasted := int64(*got.stats.WastedBytes); got.read > kernel.read*9/10 || wasted > got.read/50 {
			t.Errorf("%s has read %d MiB, %d of them in vain, and no policy %d", s, got.read>>20, wasted>>20, kernel.read>>20)
		}
		expectTrue(t, s, got, kernel)
	}
}

func TestNoPolicyWritesMore(t *testing.T) {
	const pages = 128 * mib / guest.PageSize
	file, requests := guest.NewFile(t, slowDir(t), pages*guest.PageSize), tracetest.Skewed(7, pages).Requests(80_000)
	work := func(t *testing.T, c guest.Cgroup) {
		c.Worker(t).Update(t, file, requests, 4)
		guest.Run(t, "sync")
	}
	kernel := none.run(t, limit(32*mib), work)
	for policy := range strings.FieldsSeq("auto arc mru lru fifo lfu s3fifo sieve lirs tinylfu lhd") {
		s := setting{policy: policy}
		if got := s.run(t, limit(32*mib), work); got.written > kernel.written*105/100 {
			t.Errorf("%s has written %d MiB, and no policy %d", s, got.written>>20, kernel.written>>20)
		}
	}
}

func TestACapThatIsNeverReachedSavesNothing(t *testing.T) {
	file := guest.NewFile(t, slowDir(t), 64*mib)
	for _, policy := range []string{"auto", "s3fifo"} {
		s := setting{policy, []string{"max-cache", "96m"}}
		got := s.run(t, limit(32*mib), func(t *testing.T, c guest.Cgroup) {
			c.Set(t, "memory.max", "max")
			w := c.Worker(t)
			loop(t, w, file, 2)
			c.Set(t, "memory.reclaim", "24M")
			loop(t, w, file, 2)
		})
		// The kernel engine's policy chooses what such a request takes.
		if got.stats.Evictions == 0 && *got.stats.SavedBytes != 0 {
			t.Errorf("%s shows a saving of %d bytes", s, *got.stats.SavedBytes)
		}
	}
}

func TestASharedMappingGetsNoFalseWarning(t *testing.T) {
	const size, processes = 96 * mib, 4
	file := guest.NewFile(t, slowDir(t), size)
	work := func(t *testing.T, c guest.Cgroup) {
		var ranks sync.WaitGroup
		for range processes {
			w := c.Worker(t)
			ranks.Go(func() {
				for range 3 {
					w.TouchAround(t, file, guest.Pages(0, size/guest.PageSize))
				}
			})
		}
		ranks.Wait()
	}
	kernel := none.run(t, limit(80*mib), work)
	got := mru.run(t, limit(80*mib), work)
	if got.stats.Losing && got.read < kernel.read*11/10 {
		t.Errorf("mru has read %d MiB, and no policy %d, yet: %s", got.read>>20, kernel.read>>20, got.stats.Warning)
	}
}
