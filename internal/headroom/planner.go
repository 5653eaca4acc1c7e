package headroom

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// LargeReadAhead is the size, in bytes, from which two read-aheads in a row would use up the headroom.
	LargeReadAhead = 2 << 20
	// streamMemory is the bytes that may be read with little read-ahead, as between two files, before a stream counts as ended.
	streamMemory = 1 << 20
	// engagedTurnovers is how often the cache turns over before the planner looks again whether all would fit.
	engagedTurnovers = 4
	// A stream that comes this near the limit, in bytes, overflows it on any host.
	nearlyFull = 512 << 10
	// The agent drops clean pages only, so dirty ones gather at the end of the kernel's lists. A reclaim that finds
	// manyDirty bytes of them there has them all written early. Such a cgroup gets that look only once in dirtyEngagedTime.
	manyDirty        = 128 << 10
	dirtyEngagedTime = 5 * time.Minute
)

// Planner follows one cgroup from round to round. Its zero value is ready.
type Planner struct {
	headroom
	// engagedFor is the pages that may still be inserted before the planner stands by. Files that
	// only just fit would never stop being read if it kept room free, so it waits for proof that they do not.
	engagedFor uint64
	engagedAt  time.Time
	// streamsFor is what is left of streamMemory, in pages.
	streamsFor uint64
	// By the last census, kernelShare is the part of the reclaim that is left to the kernel, and dirty says that manyDirty bytes are.
	kernelShare float64
	dirty       bool
	censusIn    uint64
	// Hurried says that the cgroup fills faster than an ordinary wake-up can follow.
	Hurried bool
}

// Flow is what a round finds, in pages.
type Flow struct {
	At time.Time
	// These count since the last round.
	Inserted, Reclaimed uint64
	Tracked, ReadAhead  uint64
	// Precharged is the most that the host's CPUs may have charged to the cgroup ahead of its use.
	Precharged uint64
	// Guarded says that the kernel must not get to evict at all, since it would go against the rules.
	Guarded bool
}

// Lookout answers the questions that cost too much to ask in each round.
type Lookout interface {
	UncachedAhead(pages uint64) (uint64, error)
	Census() (cgroup.Census, error)
}

// ForgetCensus is for when the policy has come to track more of the cache, or less.
func (p *Planner) ForgetCensus() { p.kernelShare, p.censusIn = 0, 0 }

// Wanted returns the pages to evict now.
func (p *Planner) Wanted(memory cgroup.Reading, f Flow, look Lookout) (uint64, error) {
	if !memory.Limited() {
		*p = Planner{}
		return 0, nil
	}
	// Reaching the limit says nothing about the agent's pace when it is meant to happen.
	if p.engagedFor > 0 && p.kernelShare == 0 && f.Inserted > 0 {
		p.learn(f.Inserted, f.Reclaimed)
	}
	if f.ReadAhead >= page.Count(streamingReadAhead) {
		p.streamsFor = page.Count(streamMemory)
	} else if p.streamsFor = page.Less(p.streamsFor, f.Inserted); p.streamsFor > 0 {
		f.ReadAhead = page.Count(streamingReadAhead)
	}
	cache := f.Tracked + memory.Room
	p.Wary = f.Guarded || p.dirty
	p.notePace(f.Inserted, f.At)
	if p.fit(cache, f.ReadAhead); f.Guarded {
		p.widen(cache, f.ReadAhead)
	}
	p.engagedFor, p.censusIn = page.Less(p.engagedFor, f.Inserted), page.Less(p.censusIn, f.Inserted)
	// A planner that stands by lets a stream use up the headroom.
	exposed := (p.engagedFor == 0 || p.Wary) && p.Streaming && memory.Room < 2*p.Free
	p.Hurried = p.kernelShare == 0 && f.Inserted > 0 && (f.Reclaimed > 0 || exposed || f.ReadAhead >= page.Count(LargeReadAhead))

	wanted := p.shortfall(memory.Room)
	// The first drop is slow, since it has to find the mount. So a fast reader gets one ahead of the need.
	if wanted == 0 && p.engagedFor == 0 && f.ReadAhead >= page.Count(LargeReadAhead) && memory.Room < min(4*p.Free, cache/2) {
		wanted = 1
	}
	if wanted == 0 || f.Inserted == 0 {
		return 0, nil
	}
	if p.engagedFor == 0 {
		if !f.Guarded && (!p.dirty || f.At.Sub(p.engagedAt) > dirtyEngagedTime) {
			if overflows, err := p.overflows(memory, f, look); !overflows {
				return 0, err
			}
			p.engagedAt = f.At
		}
		p.engagedFor = engagedTurnovers * cache
	}
	// Room for a read-ahead that will not come would stay empty. The next one starts small.
	if f.ReadAhead >= page.Count(LargeReadAhead) && !f.Guarded {
		uncached, err := look.UncachedAhead(2 * f.ReadAhead)
		if err != nil {
			return 0, err
		}
		wanted = page.Less(wanted, min(page.Less(f.ReadAhead, uncached), p.Free*2/3))
	}
	// Under a shared limit, a cgroup makes room for its own reads and not for the others' growth.
	// Its protected pages stay, since the others hold enough for the kernel to make the room.
	if memory.UsedByOthers > p.Free+p.Batch {
		wanted = min(wanted, 2*f.Inserted, page.Less(memory.Used, memory.Protected))
	}
	if p.censusIn == 0 {
		census, err := look.Census()
		if err != nil {
			return 0, err
		}
		p.censusIn, p.kernelShare, p.dirty = cache/8, kernelShare(memory, census, f.Tracked), census.Dirty >= page.Count(manyDirty)
	}
	if p.kernelShare > 0 {
		wanted = min(wanted, uint64(float64(f.Inserted)*(1-p.kernelShare)))
	}
	return wanted, nil
}

// overflows reports whether the reads have needed more than the limit, or the reader's file is about to.
func (p *Planner) overflows(memory cgroup.Reading, f Flow, look Lookout) (bool, error) {
	if f.Reclaimed > 0 {
		return true, nil
	}
	uncached, err := look.UncachedAhead(4 * (p.Free + p.Batch))
	if p.Streaming {
		// A reader in a small cache does not last long enough to run on many CPUs.
		uncached += max(min(f.Precharged, f.Tracked/64), page.Count(nearlyFull))
	}
	return uncached > memory.Room, err
}

// kernelShare is the part of the reclaimable memory under the limit that the agent cannot
// reach, beyond a quarter. If the agent always made room, the kernel would never reclaim
// that memory, however cold, and it would crowd out the policy's pages.
func kernelShare(memory cgroup.Reading, c cgroup.Census, tracked uint64) float64 {
	droppable := page.Less(tracked, c.Mapped)
	unreachable := page.Less(c.Cached, droppable) + c.Slab + memory.UsedByOthers
	excess := page.Less(unreachable, (unreachable+droppable+memory.Room)/4)
	if excess == 0 {
		return 0
	}
	return float64(excess) / float64(excess+droppable)
}
