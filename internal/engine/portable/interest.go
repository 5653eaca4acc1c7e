package portable

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
)

const (
	// Under so many pages a second, the reads of a full cache take too little time for any saving to pay for watching its hits.
	negligibleReads = 64
	// fullInterest is in pages too. Half of it rouses, and all of it lasts four seconds.
	fullInterest = 256
	// interestWatch is how often it is looked at while it is roused.
	interestWatch = time.Second
	// With so many times the cache in inodes and dentries, the headroom leaves most evictions to the kernel, whatever the policy.
	crowdingSlab = 2
)

// interest says whether a cache that auto leaves to the kernel loses enough to be worth
// watching. It rises with each page that is read in while others are evicted, and drains with time.
type interest struct {
	pages  float64
	at     time.Time
	roused bool
}

func (i *interest) note(evictingReads uint64, now time.Time) {
	i.pages = min(max(i.pages+float64(evictingReads)-negligibleReads*now.Sub(i.at).Seconds(), 0), fullInterest)
	i.at, i.roused = now, i.pages >= fullInterest/2 || i.roused && i.pages > 0
}

// watchIfNeeded lets the probes on reads go while auto has no use for them. It returns how soon to look again.
func (a *attachment) watchIfNeeded(memory cgroup.Reading, now time.Time) (again time.Duration, err error) {
	if a.policy != nil || a.spec.Mode() != engine.Auto {
		return engine.CheckupInterval, nil
	}
	reads, wakeAt, again := a.channel.EvictingReads(), uint64(fullInterest), engine.CheckupInterval
	switch {
	case a.spec.Controls.Cap.IsSet():
	case !memory.Limited(): // No policy could act.
		reads, wakeAt = 0, 0
	case reads > 0:
		census, err := a.gauge.Census()
		if err != nil {
			return 0, err
		} else if census.Slab > crowdingSlab*census.Cached {
			reads, wakeAt, again = 0, 0, interestWatch
		}
	}
	if a.interest.note(reads, now); a.interest.roused {
		again, wakeAt = interestWatch, 0
	}
	a.channel.WakeAtEvictingReads(wakeAt)
	return again, a.route.Watch(a.interest.roused)
}
