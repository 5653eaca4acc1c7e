package portable

import "testing"

func TestPagesThatCannotBeTrackedAreNotSoughtForEver(t *testing.T) {
	const tracked = 10_000
	var s strays
	walks := func(untracked uint64) (count int) {
		for ; count < 100 && s.worthAWalk(tracked+untracked, tracked, 0); count++ {
			s.walked(untracked, untracked)
		}
		return count
	}
	for _, c := range []struct {
		untracked uint64
		want      int
	}{{1, 0}, {5000, fruitlessWalks}, {5001, 0}, {6000, fruitlessWalks}, {1000, 0}, {2000, fruitlessWalks}} {
		if got := walks(c.untracked); got != c.want {
			t.Errorf("%d walks for %d pages, want %d", got, c.untracked, c.want)
		}
	}
}
