package agent

import (
	"testing"

	"pgregory.net/rapid"
)

func TestTheMarksLeaveRoomForAReadAheadAndMostOfTheCap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit, readAhead := rapid.Uint64Range(pages(1<<20), 1<<32).Draw(t, "cap"), rapid.Uint64Range(0, pages(16<<20)).Draw(t, "read-ahead")
		high, low := capMarks(limit, readAhead)
		streams := readAhead >= pages(streamingReadAhead)
		if low >= high || low < limit/2 || !streams && high != limit || streams && high+min(readAhead, limit/4) > limit {
			t.Fatalf("got %d and %d", high, low)
		}
	})
}

func TestTheKernelEvictsWhatThePolicyCannotReach(t *testing.T) {
	for _, c := range []struct {
		census
		tracked uint64
		want    float64
	}{
		{census{cached: 1000, mapped: 100, dirty: 100, slab: 5000}, 1000, 1},
		{census{cached: 1000, mapped: 1000}, 1000, 0},
		{census{cached: 1000, dirty: 1000}, 1000, 0},
		{census{cached: 1000}, 375, 0.5},
	} {
		if got := policyShare(c.census, c.tracked); got != c.want {
			t.Errorf("%+v gives the policy %v", c, got)
		}
	}
}
