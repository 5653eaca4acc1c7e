package auto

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
	// Limited says that a limit bounds Room, and Mapped that most of the cache is.
	Limited, Mapped bool
}

// sampleFor returns the power of two of which one page goes into the sample of a cache.
func sampleFor(cachePages uint64) uint64 { return 1 << bits.Len64(cachePages/startPages) }

// room is bounded by the host's only once the cgroup loses pages. Most hosts are full, of cache that nobody needs.
func (e *Estimator) room(memory Memory) uint64 {
	if e.evictedAt.IsZero() {
		return memory.Room
	}
	return min(memory.Room, memory.HostRoom)
}

// Fits reports whether the sample still suits the size of the cache.
func (e *Estimator) Fits(memory Memory) bool {
	pages := (memory.Cached + e.room(memory)) / max(e.oneIn, 1)
	enough := pages >= minIdlePages || pages >= minPages && e.race != nil || e.oneIn == 1
	return e.oneIn > 0 && pages <= maxPages && enough
}

// Restart forgets the sample, and says how to take the next.
func (e *Estimator) Restart(memory Memory) pagecache.Sampling {
	e.Close()
	e.account, e.lastRoom = account{Estimate: e.Estimate, course: e.course, doubts: e.doubts, revocable: e.revocable}, memory.Room
	e.cachePages = float64(memory.Cached + e.room(memory))
	e.oneIn, e.ledger, e.pages, e.backlog = sampleFor(memory.Cached+e.room(memory)), ledger{}, 0, nil
	if e.mode == engine.Observe { // A smaller cache would miss where this one hits.
		return pagecache.Sampling{OneIn: e.oneIn, MostUses: math.MaxInt64, Exact: true}
	}
	return pagecache.Sampling{OneIn: e.oneIn, UsesPerInsertion: usesPerMiss * e.oneIn, MostUses: 2 * patience}
}

// rivalPages is what a policy would have of the sample's cache.
func (e *Estimator) rivalPages(memory Memory) float64 {
	return e.pages - float64(memory.Headroom)/float64(e.oneIn)
}
