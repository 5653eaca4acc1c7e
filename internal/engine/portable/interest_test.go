package portable

import (
	"testing"
	"time"
)

func TestOnlyReadsThatMatterRouseInterest(t *testing.T) {
	// follow looks as often as rounds would, and returns the share of the time that it was roused.
	follow := func(i *interest, perSecond float64, seconds float64) (share float64) {
		start := i.at
		for i.at.Sub(start).Seconds() < seconds {
			gap := min(fullInterest/perSecond, 60)
			if i.roused {
				gap = interestWatch.Seconds()
				share += gap
			}
			i.note(uint64(perSecond*gap+0.5), i.at.Add(time.Duration(gap*float64(time.Second))))
		}
		return share / i.at.Sub(start).Seconds()
	}
	for _, c := range []struct{ perSecond, least, most float64 }{{0, 0, 0}, {10, 0, 0}, {60, 0, 0}, {100, 0.98, 1}, {100_000, 0.99, 1}} {
		i := interest{at: time.Now()}
		if share := follow(&i, c.perSecond, 600); share < c.least || share > c.most {
			t.Errorf("at %v pages a second, it is roused for %.3f of the time", c.perSecond, share)
		}
		if share := follow(&i, 0, 60); i.roused || share > 5.0/60 {
			t.Errorf("after %v pages a second, it stays roused for %.3f of a minute", c.perSecond, share)
		}
	}
}
