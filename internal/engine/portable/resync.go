package portable

import (
	"errors"
	"fmt"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// foliosPerRound bounds a round's part of a walk through the whole cache, so that eviction goes on meanwhile.
const foliosPerRound = 1 << 15

// A resync has the policy forget the folios that are gone, and then learn of those that it missed.
type resync struct {
	// next is the first folio of the policy's that is yet to be checked, until walk starts on the kernel's.
	next uint32
	walk *pagecache.Walk
	// cached is the size of the cache, once the resync has outlasted a round. strays are the pages that it is to find, if known.
	cached, strays uint64
	interrupted    bool
}

// continueResync starts one if that is due, and reports whether one has ended.
func (a *attachment) continueResync(memory cgroup.Reading) (ended bool, err error) {
	if a.resync == nil && (a.outOfSync.Swap(false) || a.traffic.lostTooMuch()) {
		a.resync = &resync{}
	}
	r := a.resync
	if r == nil {
		return false, nil
	}
	if r.walk == nil {
		if err := a.audit(memory); err != nil {
			return false, err
		}
	}
	if r.walk != nil {
		if ended, err = r.walk.Step(foliosPerRound, a.policy.update); err != nil {
			return false, fmt.Errorf("adopt the cache: %w", err)
		}
	}
	if !ended && r.interrupted {
		return false, nil
	} else if !ended {
		census, err := a.gauge.Census()
		r.cached, r.interrupted = census.Cached, true
		return false, err
	}
	a.resync = nil
	a.headroom.ForgetCensus()
	if r.strays > 0 {
		a.strays.walked(r.strays, page.Less(r.cached, a.channel.Counters().TrackedPages))
	}
	// A walk loses its place if that folio is evicted between two rounds.
	if r.interrupted && a.policy != nil {
		err = a.seekStrays()
	}
	return true, err
}

// audit checks a part of the policy's folios as victims would be. After the last it starts the walk.
func (a *attachment) audit(memory cgroup.Reading) error {
	r := a.resync
	for end := r.next + foliosPerRound; a.channel.Counters().TrackedPages > 0; {
		next, err := a.policy.run(driver.Audit, r.next)
		if err == nil {
			err = errors.Join(a.route.Check(), a.policy.update())
		}
		if r.next = uint32(next); err != nil || r.next >= end {
			return err
		} else if r.next == 0 {
			break
		}
	}
	a.setCapacity(memory, memory.Used+memory.Room)
	r.walk = a.route.Adopt(memory.Used + pagecache.MaxVictims)
	return nil
}

const (
	// fewStrays, in bytes, are not worth a walk.
	fewStrays = 256 << 10
	// A walk of the kernel's lists can end early, so it takes so many in a row to show that there is nothing to find.
	fruitlessWalks = 3
)

// strays are cached pages that the policy does not track, and that no control would ever drop. They come
// of lost events, and of a resync that missed them. Others, such as metadata, cannot be tracked at all.
type strays struct {
	// untrackable is how many have been looked for in vain.
	untrackable uint64
	fruitless   int
}

// worthAWalk takes the pages that are cached, by a count that may be off by lag, and those that are tracked.
func (s *strays) worthAWalk(cached, tracked, lag uint64) bool {
	s.untrackable = min(s.untrackable, page.Less(cached, tracked))
	return page.Less(cached, tracked) > s.untrackable+max(page.Count(fewStrays), tracked/256, lag)
}

// walked takes the pages that were untracked before a walk, and after it.
func (s *strays) walked(before, after uint64) {
	if s.fruitless++; page.Less(before, after) > page.Count(fewStrays) {
		s.fruitless = 0
	} else if s.fruitless == fruitlessWalks {
		s.untrackable, s.fruitless = after, 0
	}
}

// seekStrays starts a resync, if there are enough of them and none is under way.
func (a *attachment) seekStrays() error {
	census, err := a.gauge.Census()
	if err == nil {
		err = a.policy.update()
	}
	if tracked := a.channel.Counters().TrackedPages; err == nil && a.resync == nil && a.strays.worthAWalk(census.Cached, tracked, a.traffic.statLag(time.Now())) {
		a.resync = &resync{cached: census.Cached, strays: census.Cached - tracked}
	}
	return err
}
