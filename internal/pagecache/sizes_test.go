package pagecache

import (
	"math/bits"
	"testing"

	"pgregory.net/rapid"
)

func TestTablesFollowTheHost(t *testing.T) {
	const gib, pageBytes, heatBytes = 1 << 30, 4096, 4
	for _, c := range []struct {
		cpus                    int
		ram                     uint64
		threads, events, hotGiB uint64
	}{{2, 2 * gib, 512, 8192, 0}, {16, 64 * gib, 2048, 16384, 16}, {192, 1536 * gib, 32768, 65536, 256}} {
		s := sizesFor(c.cpus, c.ram/50)
		if hot := uint64(s.heatLines) * cacheLine / heatBytes * pageBytes / gib; uint64(s.threads) != c.threads || hot != c.hotGiB || uint64(queueEvents(c.cpus)) != c.events {
			t.Errorf("%d CPUs: %+v, for %d GiB of hot pages, and a queue of %d", c.cpus, s, hot, queueEvents(c.cpus))
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		cpus, budget := rapid.IntRange(1, 512).Draw(t, "cpus"), rapid.Uint64Range(32<<20, 1<<40).Draw(t, "budget")
		s, events := sizesFor(cpus, budget), queueEvents(cpus)
		if bits.OnesCount32(s.threads) != 1 || bits.OnesCount32(s.heatLines) != 1 || bits.OnesCount32(events) != 1 {
			t.Fatalf("%+v and %d are used as masks", s, events)
		}
		// Each CPU can be in a probe in a task, a soft interrupt, a hard one and an NMI.
		if int(events/32) < 4*cpus || uint64(s.heatLines)*cacheLine > budget/64 {
			t.Fatalf("%+v, and %d spare events", s, events/32)
		}
	})
}
