package agent

import "github.com/cachebpf/cachebpf/internal/cgroup"

const (
	// fewStrays, in bytes, is within the error of the kernel's count.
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

// worthAWalk takes the pages that are cached and those that are tracked.
func (s *strays) worthAWalk(cached, tracked uint64) bool {
	s.untrackable = min(s.untrackable, less(cached, tracked))
	return less(cached, tracked) > s.untrackable+max(pages(fewStrays), tracked/256)
}

// walked takes the pages that were untracked before a walk, and after it.
func (s *strays) walked(before, after uint64) {
	if s.fruitless++; less(before, after) > pages(fewStrays) {
		s.fruitless = 0
	} else if s.fruitless == fruitlessWalks {
		s.untrackable, s.fruitless = after, 0
	}
}

// findStrays has the policy track them.
func (a *attachment) findStrays() error {
	cachedBytes, err := cgroup.CachedBytes(a.cgroup)
	if err == nil {
		err = a.policy.update()
	}
	cached, tracked := cachedBytes/pageSize, a.policy.Counters().TrackedPages
	if err != nil || !a.strays.worthAWalk(cached, tracked) {
		return err
	}
	memory, err := a.route.gauge.read()
	if err == nil {
		err = a.resync(memory)
	}
	a.strays.walked(less(cached, tracked), less(cached, a.policy.Counters().TrackedPages))
	return err
}
