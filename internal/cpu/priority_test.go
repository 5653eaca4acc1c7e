package cpu

import (
	"testing"
	"time"
)

func TestOnlyRoundsWithTimeToSpareAreLeisurely(t *testing.T) {
	var p Pace
	now := time.Now()
	rounds := func(count int, rest, work time.Duration) bool {
		for range count {
			now = now.Add(rest + work)
			p.Note(now.Add(-work), now)
		}
		return p.Leisurely()
	}
	if rounds(1, time.Hour, time.Millisecond) {
		t.Error("the first round is enough")
	}
	if !rounds(16, 3*time.Millisecond, time.Millisecond) {
		t.Error("not at a quarter of the time")
	}
	if rounds(8, time.Millisecond, 3*time.Millisecond) {
		t.Error("still at three quarters of the time")
	}
}
