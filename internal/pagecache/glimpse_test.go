package pagecache

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestGlimpsesAddUpToTheHitsOfASteadyWorkload(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		busy, perSecond := rapid.Float64Range(0.02, 64).Draw(t, "CPUs"), rapid.Float64Range(1e4, 1e6).Draw(t, "hits in a second of CPU")
		var u unseen
		var used time.Duration
		work := func(wall time.Duration) (cpu time.Duration, hits uint64) {
			cpu = time.Duration(busy * float64(wall))
			used += cpu
			u.advance(used)
			return cpu, uint64(math.Round(cpu.Seconds() * perSecond))
		}
		var counted uint64
		for range 200 {
			u.watched = true
			_, hits := work(time.Duration(rapid.IntRange(0, 5).Draw(t, "seconds watched")) * time.Second)
			u.watched = false
			work(meanGlimpseGap)
			cpu, seen := work(glimpseTime)
			counted += hits + u.estimate(seen, cpu)
		}
		if ratio := float64(counted) / (used.Seconds() * perSecond); ratio < 0.92 || ratio > 1.05 {
			t.Fatalf("%.3f of the hits were counted", ratio)
		}
	})
}

func TestAGlimpseOfABurstCountsItOnce(t *testing.T) {
	var u unseen
	u.advance(glimpseTime)
	if hits := u.estimate(1000, glimpseTime); hits != 1000 {
		t.Errorf("all of its work was seen, and 1000 hits count as %d", hits)
	}
}
