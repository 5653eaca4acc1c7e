package portable

import (
	"errors"
	"time"

	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// A review shows the driver every folio, a part in each round, so that it can apply max-idle and the rules.
type review struct {
	ages, begun bool
	// next is the first folio of the next part.
	next  uint32
	spent time.Duration
}

// continueReview returns the CPU time of a review that has ended, or else 0. It waits for a resync.
func (a *attachment) continueReview() (spent time.Duration, err error) {
	r, ended := a.review, false
	if r == nil || a.resync != nil {
		return 0, nil
	}
	if r.spent += cpu.TimeOf(func() { ended, err = a.reviewPart(r) }); !ended || err != nil {
		return 0, err
	}
	a.review = nil
	return r.spent, nil
}

func (a *attachment) reviewPart(r *review) (ended bool, err error) {
	if !r.begun {
		if r.ages {
			a.route.NoteMappings()
			err = errors.Join(a.route.EndRepeats(), a.route.Sweep(pagecache.Everything, a.policy.update, a.atDisk))
		}
		// No control would ever drop a page that the policy does not track.
		if r.begun, err = true, errors.Join(err, a.seekStrays()); err != nil || a.resync != nil {
			return false, err
		}
	}
	op := driver.Review
	if r.ages {
		op = driver.Age
	}
	// A use that is still queued must count.
	if err := a.policy.update(); err != nil {
		return false, err
	}
	next, err := a.policy.run(op, r.next)
	if err == nil && a.channel.Victims() > 0 {
		_, err = a.dropVictims()
	}
	r.next = uint32(next)
	return next == 0, err
}
