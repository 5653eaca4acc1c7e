package agent

import (
	"errors"
	"math"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// capRetry is the wait for pages over the cap that could not be evicted, and capLimitWatch that for a change of the memory limit.
	capRetry, capLimitWatch = 250 * time.Millisecond, time.Second
)

// capState follows the size of a cache that has a cap, in pages.
type capState struct {
	limit uint64
	// counted is from countedAt, when the probes had seen growth more pages come than go.
	counted   census
	countedAt time.Time
	growth    int64
	// reclaimAfter holds back the kernel's reclaim after it has failed, since it then tries for long.
	reclaimAfter time.Time
}

func growthOf(c pagecache.Counters) int64 { return int64(c.Misses - c.Evictions - c.FallbackEvictions) }

// cached goes by the probes since the last census, which costs too much for each round.
func (s *capState) cached(c pagecache.Counters) uint64 {
	return uint64(max(int64(s.counted.cached)+growthOf(c)-s.growth, 0))
}

// capMarks returns the size at which eviction starts, and at which it ends. A stream inserts faster than the agent wakes.
func capMarks(limit, readAhead uint64) (high, low uint64) {
	if high = limit; readAhead >= pages(streamingReadAhead) {
		high -= min(readAhead+limit/32, limit/4)
	}
	return high, high - min(max(limit/16, pages(minBatch)), pages(maxBatch), limit/4)
}

// policyShare is the part of an excess that the policy's victims can make up. The kernel can also evict
// what several processes map, and have dirty pages written.
func policyShare(c census, tracked uint64) float64 {
	return 1 - kernelShare(reading{}, census{cached: c.cached, mapped: c.mapped + c.dirty}, tracked)
}

// keepCap evicts what is over the cap. It returns the pages that may be inserted before the next round, and how soon that is due anyway.
func (a *attachment) keepCap(f flow) (credit int64, again time.Duration, err error) {
	if !a.controls.Cap.IsSet() {
		return math.MaxInt64, checkupInterval, nil
	}
	s := &a.cap
	if f.at.Sub(s.countedAt) > limitsTTL {
		if s.counted, err = a.route.census(); err != nil {
			return 0, 0, err
		}
		s.limit, s.countedAt, s.growth = pages(engine.CapBytes(a.controls.Cap, a.cgroup)), f.at, growthOf(a.policy.Counters())
	}
	high, low := capMarks(s.limit, f.readAhead)
	cached := s.cached(a.policy.Counters())
	if f.inserted > 0 && (cached > s.limit || high < s.limit && cached > low/2) {
		a.callEscort()
	}
	if cached > low+(high-low)/2 && (f.inserted > 0 && high < s.limit || cached > high) {
		if err := a.shed(cached-low, less(s.limit, low)); err != nil {
			return 0, 0, err
		}
		cached = s.cached(a.policy.Counters())
	}
	switch again = checkupInterval; {
	case cached > s.limit:
		return int64(high - low), capRetry, nil
	case a.controls.Cap.Share != 0:
		again = capLimitWatch
	}
	// Far from the cap, look again half way there: only then does a stream show.
	spare := less(high, cached)
	return int64(max(spare/2, min(spare, high-low)) + 1), again, nil
}

// shed evicts so many pages. The kernel takes its share, and makes up a shortfall of more than slack.
func (a *attachment) shed(excess, slack uint64) error {
	byKernel := excess
	if !a.record.Passive {
		wanted := uint64(float64(excess) * policyShare(a.cap.counted, a.policy.Counters().TrackedPages))
		freed, err := a.evict(driver.Evict, wanted)
		if err != nil {
			return err
		}
		if byKernel = less(excess, freed); freed < wanted && byKernel <= slack {
			return nil
		}
	}
	if byKernel == 0 || time.Now().Before(a.cap.reclaimAfter) {
		return nil
	}
	var err error
	if a.atDisk(func() { err = cgroup.ReclaimCache(a.cgroup, byKernel*pageSize) }); a.isClosed() {
		return engine.ErrNotAttached
	}
	if errors.Is(err, errors.ErrUnsupported) && !a.record.Passive {
		_, err = a.evict(driver.Evict, byKernel)
		return err
	} else if err != nil { // status reports a cache that stays over its cap.
		a.cap.reclaimAfter = time.Now().Add(capRetry)
	}
	return nil
}
