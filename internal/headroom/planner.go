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
	// A stream that comes this near the limit, in bytes, overflows it on any host.
	nearlyFull = 512 << 10
)

// Planner follows one cgroup from round to round. Its zero value is ready.
type Planner struct {
	headroom
	turns
	// Room is what the cache may still take in, as of the last round.
	Room uint64
	// step is what may be inserted between two rounds of a turn, unless the cache is guarded.
	step    uint64
	guarded bool
	// streamsFor is what is left of streamMemory, in pages.
	streamsFor uint64
	// The next census is due after censusIn insertions. By the last, kernelShare is the part of the reclaim that is left to the kernel.
	census      cgroup.Census
	censusIn    uint64
	kernelShare float64
	// Hurried says that the cgroup fills faster than an ordinary wake-up can follow.
	Hurried bool
}

// Flow is what a round finds, in pages.
type Flow struct {
	At time.Time
	// These count since the last round.
	Inserted, Reclaimed uint64
	Grown               int64
	Tracked, ReadAhead  uint64
	// Precharged is the most that the host's CPUs may have charged to the cgroup ahead of its use.
	Precharged uint64
	// Guarded says that the kernel would evict against the rules, and Violated that it has.
	Guarded, Violated bool
}

// Lookout answers the questions that cost too much to ask in each round.
type Lookout interface {
	UncachedAhead(pages uint64) (uint64, error)
	Census() (cgroup.Census, error)
	HostRoom() uint64
}

// ForgetCensus is for when the policy has come to track more of the cache, or less.
func (p *Planner) ForgetCensus() { p.kernelShare, p.censusIn = 0, 0 }

// StandAside takes the place of Wanted while there is no policy. That time counts as the kernel's turn.
func (p *Planner) StandAside(memory cgroup.Reading, f Flow) {
	if p.between || p.Batch != 0 {
		*p = Planner{}
	}
	p.Room = memory.Room
	p.hear(f)
}

// Bounded reports whether a limit, or a share of a larger memory, bounds Room.
func (p *Planner) Bounded(memory cgroup.Reading) bool { return memory.Limited() || p.share > 0 }

// Yields reports whether the kernel is meant to evict for a while.
func (p *Planner) Yields() bool { return p.patience > 0 }

// Credit returns the pages that may be inserted before the next round, after so many have been freed.
func (p *Planner) Credit(freed uint64) int64 {
	switch credit := p.credit(p.Room + freed); {
	case p.Yields() && !p.guarded:
		return int64(p.step)
	case !p.between && p.step > 0:
		return min(credit, int64(p.step))
	default:
		return credit
	}
}

// Wanted returns the pages to evict now.
func (p *Planner) Wanted(memory cgroup.Reading, f Flow, look Lookout) (uint64, error) {
	// Reaching the limit says nothing about the agent's pace when it is meant to happen.
	if p.between && p.kernelShare == 0 && f.Inserted > 0 {
		p.learn(f.Inserted, f.Reclaimed)
	}
	if f.ReadAhead >= page.Count(streamingReadAhead) {
		p.streamsFor = page.Count(streamMemory)
	} else if p.streamsFor = page.Less(p.streamsFor, f.Inserted); p.streamsFor > 0 {
		f.ReadAhead = page.Count(streamingReadAhead)
	}
	p.censusIn, p.Wary = page.Less(p.censusIn, f.Inserted), f.Guarded || p.census.Dirty >= page.Count(manyDirty)
	p.step, p.guarded = max(min(f.Tracked/16, page.Count(maxCredit)), page.Count(LargeReadAhead)), f.Guarded
	p.notePace(f.Inserted, f.At)
	p.hear(f)
	cache := p.fitRoom(memory, f, look)
	// The first drop is slow, since it has to find the mount. So a fast reader gets one ahead of the need.
	early := !p.between && f.ReadAhead >= page.Count(LargeReadAhead) && p.Room < min(4*p.Free, cache/2)
	if f.Inserted > 0 && (p.shortfall(p.Room) > 0 || early || p.evicts || f.Reclaimed > 0) {
		if err := p.takeTurns(memory, f, cache, look); err != nil {
			return 0, err
		}
		p.fitRoom(memory, f, look)
	}
	// In a turn, a stream uses up the headroom.
	exposed := (!p.between || p.Wary) && p.Streaming && p.Room < 2*p.Free
	p.Hurried = p.kernelShare == 0 && f.Inserted > 0 && p.Bounded(memory) && (f.Guarded || !p.Yields()) &&
		(f.Reclaimed > 0 || exposed || f.ReadAhead >= page.Count(LargeReadAhead))
	wanted := p.shortfall(p.Room)
	if early {
		wanted = max(wanted, 1)
	}
	if !p.between || wanted == 0 || f.Inserted == 0 {
		return 0, nil
	}
	return p.temper(wanted, memory, f, look)
}

// fitRoom sets Room and the headroom, and returns the pages that the cache can hold.
func (p *Planner) fitRoom(memory cgroup.Reading, f Flow, look Lookout) (cache uint64) {
	if p.Room = memory.Room; p.share > 0 {
		p.Room = min(p.Room, max(page.Less(p.share, f.Tracked), min(memory.SharedRoom, look.HostRoom())))
	}
	if cache = f.Tracked; p.Bounded(memory) {
		cache += p.Room
	}
	if p.fit(cache, f.ReadAhead); f.Guarded {
		p.widen(cache, f.ReadAhead)
	}
	return cache
}

// takeTurns is for a round in which memory is short.
func (p *Planner) takeTurns(memory cgroup.Reading, f Flow, cache uint64, look Lookout) (err error) {
	if p.censusIn == 0 {
		if p.census, err = look.Census(); err != nil {
			return err
		}
		p.censusIn, p.kernelShare = f.Tracked/8, kernelShare(memory, p.census, f.Tracked, p.Room)
	}
	if p.between {
		if p.beginIfDue(p.census, f); p.between {
			return nil
		}
	}
	// The kernel evicts though the cgroup's own limit is far: the host is short, or a limit that others have cache under.
	var share uint64
	if p.evicts && memory.Room > p.Free+p.Batch+f.Tracked/8 && min(memory.SharedRoom, look.HostRoom()) < f.Tracked/8 {
		share, cache = f.Tracked, f.Tracked
	}
	p.bePatient(p.census, cache, share > 0)
	over := f.Violated || p.inVain > p.patience
	if !over && !p.Yields() && !p.evicts {
		if over = f.Guarded; !over {
			over, err = p.overflows(f, look)
		}
	}
	if over {
		p.end(p.census, cache, share, f.At)
	}
	return err
}

// temper lowers a shortfall to what is the policy's to evict.
func (p *Planner) temper(wanted uint64, memory cgroup.Reading, f Flow, look Lookout) (uint64, error) {
	// Room for a read-ahead that will not come would stay empty. The next one starts small.
	if f.ReadAhead >= page.Count(LargeReadAhead) && !f.Guarded {
		uncached, err := look.UncachedAhead(2 * f.ReadAhead)
		if err != nil {
			return 0, err
		}
		wanted = page.Less(wanted, min(page.Less(f.ReadAhead, uncached), p.Free*2/3))
	}
	// In a shared memory, a cgroup makes room for its own reads and not for the others' growth.
	// Its protected pages stay, since the others hold enough for the kernel to make the room.
	if p.share > 0 || memory.UsedByOthers > p.Free+p.Batch {
		wanted = min(wanted, 2*f.Inserted, page.Less(memory.Used, memory.Protected))
	}
	if p.kernelShare > 0 {
		wanted = min(wanted, uint64(float64(f.Inserted)*(1-p.kernelShare)))
	}
	return wanted, nil
}

// overflows reports whether the reader's file is about to need more than the limit.
func (p *Planner) overflows(f Flow, look Lookout) (bool, error) {
	uncached, err := look.UncachedAhead(4 * (p.Free + p.Batch))
	if p.Streaming {
		// A reader in a small cache does not last long enough to run on many CPUs.
		uncached += max(min(f.Precharged, f.Tracked/64), page.Count(nearlyFull))
	}
	return uncached > p.Room, err
}

// kernelShare is the part of the reclaimable memory under the limit that the agent cannot
// reach, beyond a quarter. If the agent always made room, the kernel would never reclaim
// that memory, however cold, and it would crowd out the policy's pages.
func kernelShare(memory cgroup.Reading, c cgroup.Census, tracked, room uint64) float64 {
	droppable := page.Less(tracked, c.Mapped)
	unreachable := page.Less(c.Cached, droppable) + c.Slab + memory.UsedByOthers
	excess := page.Less(unreachable, (unreachable+droppable+min(room, tracked))/4)
	if excess == 0 {
		return 0
	}
	return float64(excess) / float64(excess+droppable)
}
