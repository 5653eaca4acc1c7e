package agent

import "time"

const (
	// largeReadAhead is the size, in bytes, from which two read-aheads in a row would use up the headroom.
	largeReadAhead = 2 << 20
	// streamMemory is the bytes that may be read with little read-ahead, as between two files, before a stream counts as ended.
	streamMemory = 1 << 20
	// engagedTurnovers is how often the cache turns over before the keeper looks again whether all would fit.
	engagedTurnovers = 4
	// A stream that comes this near the limit, in bytes, overflows it: the kernel charges each CPU half as much at a time.
	nearlyFull = 512 << 10
	// The agent drops clean pages only, so dirty ones gather at the end of the kernel's lists. A reclaim that finds
	// manyDirty bytes of them there has them all written early. Such a cgroup gets that look only once in dirtyEngagedTime.
	manyDirty        = 128 << 10
	dirtyEngagedTime = 5 * time.Minute
)

// keeper decides how much to evict so that the cgroup stays short of its limit,
// where the kernel would evict instead. It does no I/O of its own.
type keeper struct {
	headroom headroom
	// engagedFor is the pages that may still be inserted before the keeper stands by. Files that
	// only just fit would never stop being read if it kept room free, so it waits for proof that they do not.
	engagedFor uint64
	engagedAt  time.Time
	// streamsFor is what is left of streamMemory, in pages.
	streamsFor uint64
	// kernelShare is the part of the reclaim that is left to the kernel, by the last census.
	kernelShare float64
	censusIn    uint64
	// hurried says that the cgroup fills faster than an ordinary wake-up can follow.
	hurried bool
}

// flow is what a round finds, in pages.
type flow struct {
	at time.Time
	// These count since the last round.
	inserted, reclaimed uint64
	tracked, readAhead  uint64
	// guarded says that the kernel must not get to evict at all, since it would go against the rules.
	guarded bool
}

// lookout answers the questions that cost too much to ask in each round.
type lookout interface {
	UncachedAhead(pages uint64) (uint64, error)
	census() (census, error)
}

// forgetCensus is for when the policy has come to track more of the cache, or less.
func (k *keeper) forgetCensus() { k.kernelShare, k.censusIn = 0, 0 }

// wanted returns the pages to evict now.
func (k *keeper) wanted(memory reading, f flow, look lookout) (uint64, error) {
	if !memory.limited() {
		*k = keeper{}
		return 0, nil
	}
	// Reaching the limit says nothing about the agent's pace when it is meant to happen.
	if k.engagedFor > 0 && k.kernelShare == 0 && f.inserted > 0 {
		k.headroom.learn(f.inserted, f.reclaimed)
	}
	if f.readAhead >= pages(streamingReadAhead) {
		k.streamsFor = pages(streamMemory)
	} else if k.streamsFor = less(k.streamsFor, f.inserted); k.streamsFor > 0 {
		f.readAhead = pages(streamingReadAhead)
	}
	cache := f.tracked + memory.room
	if k.headroom.fit(cache, f.readAhead); f.guarded {
		k.headroom.widen(cache, f.readAhead)
	}
	k.engagedFor, k.censusIn = less(k.engagedFor, f.inserted), less(k.censusIn, f.inserted)
	// A keeper that stands by lets a stream use up the headroom.
	exposed := (k.engagedFor == 0 || f.guarded) && k.headroom.streaming && memory.room < 2*k.headroom.low
	k.hurried = k.kernelShare == 0 && f.inserted > 0 && (f.reclaimed > 0 || exposed || f.readAhead >= pages(largeReadAhead))

	wanted := k.headroom.shortfall(memory.room)
	// The first drop is slow, since it has to find the mount. So a fast reader gets one ahead of the need.
	if wanted == 0 && k.engagedFor == 0 && f.readAhead >= pages(largeReadAhead) && memory.room < min(4*k.headroom.low, cache/2) {
		wanted = 1
	}
	if wanted == 0 || f.inserted == 0 {
		return 0, nil
	}
	if k.engagedFor == 0 {
		if !f.guarded && (!k.headroom.wary || f.at.Sub(k.engagedAt) > dirtyEngagedTime) {
			if overflows, err := k.overflows(memory, f, look); !overflows {
				return 0, err
			}
			k.engagedAt = f.at
		}
		k.engagedFor = engagedTurnovers * cache
	}
	// Room for a read-ahead that will not come would stay empty. The next one starts small.
	if f.readAhead >= pages(largeReadAhead) && !f.guarded {
		uncached, err := look.UncachedAhead(2 * f.readAhead)
		if err != nil {
			return 0, err
		}
		wanted = less(wanted, min(less(f.readAhead, uncached), k.headroom.low*2/3))
	}
	// Under a shared limit, a cgroup makes room for its own reads and not for the others' growth.
	// Its protected pages stay, since the others hold enough for the kernel to make the room.
	if memory.usedByOthers > k.headroom.low+k.headroom.batch {
		wanted = min(wanted, 2*f.inserted, less(memory.used, memory.protected))
	}
	if k.censusIn == 0 {
		census, err := look.census()
		if err != nil {
			return 0, err
		}
		k.censusIn, k.kernelShare = cache/8, kernelShare(memory, census, f.tracked)
		k.headroom.wary = f.guarded || census.dirty >= pages(manyDirty)
	}
	if k.kernelShare > 0 {
		wanted = min(wanted, uint64(float64(f.inserted)*(1-k.kernelShare)))
	}
	return wanted, nil
}

// overflows reports whether the reads have needed more than the limit, or the reader's file is about to.
func (k *keeper) overflows(memory reading, f flow, look lookout) (bool, error) {
	if f.reclaimed > 0 {
		return true, nil
	}
	uncached, err := look.UncachedAhead(4 * (k.headroom.low + k.headroom.batch))
	if k.headroom.streaming {
		uncached += pages(nearlyFull)
	}
	return uncached > memory.room, err
}

// kernelShare is the part of the reclaimable memory under the limit that the agent cannot
// reach, beyond a quarter. If the agent always made room, the kernel would never reclaim
// that memory, however cold, and it would crowd out the policy's pages.
func kernelShare(memory reading, c census, tracked uint64) float64 {
	droppable := less(tracked, c.mapped)
	unreachable := less(c.cached, droppable) + c.slab + memory.usedByOthers
	excess := less(unreachable, (unreachable+droppable+memory.room)/4)
	if excess == 0 {
		return 0
	}
	return float64(excess) / float64(excess+droppable)
}

// less subtracts, and stops at zero.
func less(a, b uint64) uint64 { return a - min(a, b) }
