package headroom

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

func TestTheMarksLeaveRoomForAReadAheadAndMostOfTheCap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit, readAhead := rapid.Uint64Range(page.Count(1<<20), 1<<32).Draw(t, "cap"), rapid.Uint64Range(0, page.Count(16<<20)).Draw(t, "read-ahead")
		high, low := CapMarks(limit, readAhead)
		streams := readAhead >= page.Count(streamingReadAhead)
		if low >= high || low < limit/2 || !streams && high != limit || streams && high+min(readAhead, limit/4) > limit {
			t.Fatalf("got %d and %d", high, low)
		}
	})
}

func TestTheKernelEvictsWhatThePolicyCannotReach(t *testing.T) {
	for _, c := range []struct {
		census  cgroup.Census
		tracked uint64
		want    float64
	}{
		{cgroup.Census{Cached: 1000, Mapped: 100, Dirty: 100, Slab: 5000}, 1000, 1},
		{cgroup.Census{Cached: 1000, Mapped: 1000}, 1000, 0},
		{cgroup.Census{Cached: 1000, Dirty: 1000}, 1000, 0},
		{cgroup.Census{Cached: 1000}, 375, 0.5},
	} {
		if got := PolicyShare(c.census, c.tracked); got != c.want {
			t.Errorf("%+v gives the policy %v", c, got)
		}
	}
}
