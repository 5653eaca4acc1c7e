package portable

import (
	"errors"
	"math"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// capRetry is the wait for pages over the cap that could not be evicted, and capLimitWatch that for a change of the memory limit.
	capRetry, capLimitWatch = 250 * time.Millisecond, time.Second
)

// capState follows the size of a cache that has a cap, in pages.
type capState struct {
	limit     uint64
	counted   cgroup.Census
	countedAt time.Time
	// unseen is the cache's size, less all that the probes have seen it grow by.
	unseen int64
	// reclaimAfter holds back the kernel's reclaim after it has failed, since it then tries for long.
	reclaimAfter time.Time
}

func growthOf(c pagecache.Counters) int64 { return int64(c.Misses - c.Deleted - c.FallbackEvictions) }

// cached goes by the probes, since a census costs too much for each round, and lags.
func (s *capState) cached(c pagecache.Counters) uint64 { return uint64(max(s.unseen+growthOf(c), 0)) }

// correct takes a census that may be off by lag, and believes it only as far as it is surer than the probes.
func (s *capState) correct(counted, lag uint64, c pagecache.Counters) {
	s.unseen = int64(min(max(s.cached(c), page.Less(counted, lag)), counted+lag)) - growthOf(c)
}

// keepCap evicts what is over the cap. It returns the pages that may be inserted before the next round, and how soon that is due anyway.
func (a *attachment) keepCap(f headroom.Flow) (credit int64, again time.Duration, err error) {
	if !a.spec.Controls.Cap.IsSet() {
		return math.MaxInt64, engine.CheckupInterval, nil
	}
	s := &a.cap
	if f.At.Sub(s.countedAt) > cgroup.LimitsTTL {
		if s.counted, err = (lookout{a.route, a.gauge}).Census(); err != nil {
			return 0, 0, err
		}
		s.limit, s.countedAt = page.Count(engine.CapBytes(a.spec.Controls.Cap, a.spec.Cgroup)), f.At
		s.correct(s.counted.Cached, a.traffic.statLag(f.At), a.channel.Counters())
	}
	high, low := headroom.CapMarks(s.limit, f.ReadAhead)
	cached := s.cached(a.channel.Counters())
	if f.Inserted > 0 && (cached > s.limit || high < s.limit && cached > low/2) {
		a.escort.call()
	}
	if cached > low+(high-low)/2 && (f.Inserted > 0 && high < s.limit || cached > high) {
		if err := a.shed(cached-low, page.Less(s.limit, low)); err != nil {
			return 0, 0, err
		}
		cached = s.cached(a.channel.Counters())
	}
	switch again = engine.CheckupInterval; {
	case cached > s.limit:
		return int64(high - low), capRetry, nil
	case a.spec.Controls.Cap.Share != 0:
		again = capLimitWatch
	}
	// Far from the cap, look again half way there: only then does a stream show.
	spare := page.Less(high, cached)
	return int64(max(spare/2, min(spare, high-low)) + 1), again, nil
}

// shed evicts so many pages. The kernel takes its share, and makes up a shortfall of more than slack.
func (a *attachment) shed(excess, slack uint64) error {
	byKernel := excess
	if !a.state.Passive {
		wanted := uint64(float64(excess) * headroom.PolicyShare(a.cap.counted, a.channel.Counters().TrackedPages))
		freed, err := a.evict(driver.Evict, wanted)
		if err != nil {
			return err
		}
		if byKernel = page.Less(excess, freed); freed < wanted && byKernel <= slack {
			return nil
		}
	}
	if byKernel == 0 || time.Now().Before(a.cap.reclaimAfter) {
		return nil
	}
	var err error
	if a.atDisk(func() { err = cgroup.ReclaimCache(a.spec.Cgroup, byKernel*page.Size) }) {
		return engine.ErrNotAttached
	}
	if errors.Is(err, errors.ErrUnsupported) && !a.state.Passive {
		_, err = a.evict(driver.Evict, byKernel)
		return err
	} else if err != nil { // status reports a cache that stays over its cap.
		a.cap.reclaimAfter = time.Now().Add(capRetry)
	}
	return nil
}
