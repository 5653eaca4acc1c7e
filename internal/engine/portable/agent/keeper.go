package agent

import "time"

const (
	// largeReadAhead is the size, in bytes, from which two read-aheads in a row would use up the headroom.
	largeReadAhead = 2 << 20
	// readAheadMemory is how often the cache turns over while a large read-ahead is forgotten.
	readAheadMemory = 4
)

// keeper decides how much to evict, and when to look again, so that the cgroup
// stays short of its limit, where the kernel would evict instead.
type keeper struct {
	headroom headroom
	// kernelShare is the part of the reclaim that is left to the kernel.
	kernelShare float64
	// hurried says that the cgroup fills faster than an ordinary wake-up can follow.
	hurried bool
	// The policy's counters at the last round, at the last census, and at the last resync
	misses, fallback, censusMisses, lostEvents uint64
	// cannotGrowFor is a limit for which the tables could not be enlarged.
	cannotGrowFor uint64
	timer         *time.Timer
}

// follow starts over with a policy's present counters.
func (k *keeper) follow(p *policy) {
	c := p.Counters()
	k.misses, k.fallback, k.lostEvents = c.Misses, c.FallbackEvictions, c.LostChanges
	k.censusMisses, k.cannotGrowFor = k.misses, 0
}

// lostTooMuch reports whether the events that overflowed the queue are worth a walk of the whole cache.
func (k *keeper) lostTooMuch(p *policy) bool {
	c := p.Counters()
	if c.LostChanges-k.lostEvents <= c.TrackedPages/32 {
		return false
	}
	k.lostEvents = c.LostChanges
	return true
}

// wanted returns the pages to evict now.
func (k *keeper) wanted(p *policy, r *route, memory reading) (uint64, error) {
	c := p.Counters()
	misses, fallback := c.Misses, c.FallbackEvictions
	inserted, overrun := misses-k.misses, fallback != k.fallback
	k.misses, k.fallback = misses, fallback
	if !memory.limited() {
		k.headroom, k.hurried = headroom{}, false
		return 0, nil
	}
	readAhead := p.ReadAhead(min(1, float64(inserted)/float64(max(memory.limit*readAheadMemory, 1))))
	// Reaching the limit says nothing about the agent's pace when it is meant to happen.
	if k.kernelShare == 0 {
		k.headroom.observe(memory.limit, memory.room, readAhead, overrun)
	}
	k.hurried = k.kernelShare == 0 && inserted > 0 && (overrun || readAhead >= pages(largeReadAhead))
	wanted := k.headroom.shortfall(memory.room)
	// Room for a read-ahead that will not come would stay empty. The next one starts small.
	if wanted > 0 && readAhead >= pages(largeReadAhead) {
		uncached, err := r.UncachedAhead(2 * readAhead)
		if err != nil {
			return 0, err
		}
		wanted = less(wanted, min(less(readAhead, uncached), k.headroom.low*2/3))
	}
	// Under a shared limit, a cgroup makes room for its own reads and not for the others' growth.
	// Its protected pages stay, since the others hold enough for the kernel to make the room.
	if memory.usedByOthers > k.headroom.low+k.headroom.batch {
		wanted = min(wanted, 2*inserted, less(memory.used, memory.protected))
	}
	if wanted > 0 && misses-k.censusMisses >= memory.limit/8 {
		census, err := r.gauge.census()
		if err != nil {
			return 0, err
		}
		k.censusMisses, k.kernelShare = misses, kernelShare(memory, census, c.TrackedPages)
	}
	if k.kernelShare > 0 {
		wanted = min(wanted, uint64(float64(inserted)*(1-k.kernelShare)))
	}
	return wanted, nil
}

func (k *keeper) wakeIn(delay time.Duration, wake func()) {
	if k.timer == nil {
		k.timer = time.AfterFunc(delay, wake)
	}
	k.timer.Reset(delay)
}

// kernelShare is the part of the reclaimable memory under the limit that the
// agent cannot reach, beyond a quarter of the limit. If the agent always made
// room, the kernel would never reclaim that memory, however cold, and it would
// crowd out the policy's pages.
func kernelShare(memory reading, c census, tracked uint64) float64 {
	droppable := less(tracked, c.mapped)
	unreachable := less(c.cached, droppable) + c.slab + memory.usedByOthers
	excess := less(unreachable, memory.limit/4)
	if excess == 0 {
		return 0
	}
	return float64(excess) / float64(excess+droppable)
}

// less subtracts, and stops at zero.
func less(a, b uint64) uint64 { return a - min(a, b) }
