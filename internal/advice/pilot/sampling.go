package pilot

import (
	"math"
	"math/bits"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// A sample starts out with between half of startPages and all of them in the cache. It starts again once
	// there are over maxPages, or under minPages. Until a race needs it, that costs little, and is done sooner.
	startPages, maxPages   = 896, 1024
	minPages, minIdlePages = 160, 416
	// usesPerMiss bounds the sampled uses for each page that the whole cache takes in, and so the cost of a small, hot cache.
	usesPerMiss = 64
)

// Memory describes the cgroup now, in pages.
type Memory struct {
	// Room is what it can take before it is at a limit, and Other all of its memory that is not Cached.
	Cached, Room, Other uint64
	// HostRoom is what the host has free.
	HostRoom uint64
	// Headroom is what the engine would keep free under a policy.
	Headroom uint64
	// Limited says that a limit bounds Room, and Powerless that the engine could not act on a policy's choices.
	Limited, Powerless bool
}

// sampleFor returns the power of two of which one page goes into the sample of a cache.
func sampleFor(cachePages uint64) uint64 { return 1 << bits.Len64(cachePages/startPages) }

// room is bounded by the host's only once the cgroup loses pages. Most hosts are full, of cache that nobody needs.
func (p *Pilot) room(memory Memory) uint64 {
	if p.evictedAt.IsZero() {
		return memory.Room
	}
	return min(memory.Room, memory.HostRoom)
}

// Fits reports whether the sample still suits the size of the cache.
func (p *Pilot) Fits(memory Memory) bool {
	pages := (memory.Cached + p.room(memory)) / max(p.oneIn, 1)
	enough := pages >= minIdlePages || pages >= minPages && p.race != nil || p.oneIn == 1
	return p.oneIn > 0 && pages <= maxPages && enough
}

// Restart forgets the sample, and says how to take the next.
func (p *Pilot) Restart(memory Memory) pagecache.Sampling {
	p.Close()
	p.account, p.lastRoom = account{Estimate: p.Estimate}, memory.Room
	p.oneIn, p.ledger, p.pages, p.backlog = sampleFor(memory.Cached+p.room(memory)), ledger{}, 0, nil
	if p.mode == engine.Observe { // A smaller cache would miss where this one hits.
		return pagecache.Sampling{OneIn: p.oneIn, MostUses: math.MaxInt64, Exact: true}
	}
	return pagecache.Sampling{OneIn: p.oneIn, UsesPerInsertion: usesPerMiss * p.oneIn, MostUses: 2 * patience}
}

// rivalPages is what a policy would have of the sample's cache.
func (p *Pilot) rivalPages(memory Memory) float64 {
	return p.pages - float64(memory.Headroom)/float64(p.oneIn)
}
