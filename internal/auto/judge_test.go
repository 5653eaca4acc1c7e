package auto

import (
	"cmp"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

const (
	judgedPages = 640
	readsPerLap = 64
)

// trial has a judge hear laps, and follows its verdicts. The real cache misses as the followed contender does.
type trial struct {
	judge
	// missed counts the real misses, and changes lists whom the judge has named.
	missed  float64
	changes []int
	// really overrides the real misses of a lap.
	really func(misses []float64) float64
	// These are for each verdict.
	breakEven float64
	ranking   []int
}

// run goes on for so many turnovers. misses gives those of each contender in one lap.
func (t *trial) run(turnovers float64, misses func(lap int) []float64) {
	for lap, end := 0, t.missed+turnovers*judgedPages; t.missed < end; lap++ {
		latest := period{reads: readsPerLap, misses: misses(lap)}
		if latest.reallyMissed = latest.misses[t.followed]; t.really != nil {
			latest.reallyMissed = t.really(latest.misses)
		}
		if t.missed += latest.reallyMissed; !t.hear(latest, judgedPages) {
			continue
		}
		if proof, found := t.verdict(judgedPages, cmp.Or(t.breakEven, leastSaving), t.ranking); found {
			t.follow(proof.winner)
			t.changes = append(t.changes, proof.winner)
		}
	}
}

func steady(misses ...float64) func(int) []float64 {
	return func(int) []float64 { return slices.Clone(misses) }
}

func TestTheLargerTheGainTheSoonerTheChange(t *testing.T) {
	for _, c := range []struct{ rival, within float64 }{{10, 0.3}, {24, 0.6}, {30, 2.5}} {
		var trial trial
		if trial.run(c.within, steady(32, 33, c.rival)); !slices.Equal(trial.changes, []int{2}) {
			t.Errorf("%v misses against 32 gave the changes %v in %v turnovers", c.rival, trial.changes, c.within)
		}
	}
}

func TestATinyGainIsNotWorthAPolicy(t *testing.T) {
	var trial trial
	if trial.run(50, steady(32, 31.6)); len(trial.changes) > 0 {
		t.Errorf("got the changes %v", trial.changes)
	}
}

func TestChanceSeldomMovesIt(t *testing.T) {
	changes := 0
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 1))
		var trial trial
		// Each contender caches its own tenth of data that is read evenly.
		trial.run(10, func(int) []float64 {
			misses := make([]float64, 8)
			for i := range readsPerLap * len(misses) {
				if random.IntN(10) > 0 {
					misses[i%len(misses)]++
				}
			}
			return misses
		})
		changes += len(trial.changes)
	}
	if changes > 1 {
		t.Errorf("%d changes in 200 turnovers", changes)
	}
}

func TestTheBurstsOfALoopAreNoGain(t *testing.T) {
	// Both rivals miss a third of a loop of 15 laps, each in its own part.
	burst := func(lap, from int) float64 {
		if (lap+15-from)%15 < 5 {
			return readsPerLap
		}
		return 0
	}
	// The real cache's own part need not be that of its miniature.
	for lag := range 15 {
		var trial trial
		var now int
		trial.really = func([]float64) float64 {
			return []float64{readsPerLap, burst(now, lag), burst(now, (7+lag)%15)}[trial.followed]
		}
		trial.run(40, func(lap int) []float64 { now = lap; return []float64{readsPerLap, burst(lap, 0), burst(lap, 7)} })
		if len(trial.changes) != 1 {
			t.Errorf("with a lag of %d laps: got the changes %v", lag, trial.changes)
		}
	}
}

func TestANewWorkloadIsFollowedWhateverThePast(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var trial trial
		for range 4 {
			// The kernel's own policy is never the worst, and one rival is far better.
			misses := []float64{32, 48, 48, 48}
			best := rapid.IntRange(1, 3).Draw(t, "best")
			misses[best] = rapid.Float64Range(4, 20).Draw(t, "its misses")
			if trial.run(3, steady(misses...)); trial.followed != best {
				t.Fatalf("follows %d after three turnovers of %v", trial.followed, misses)
			}
			trial.run(rapid.Float64Range(0, 15).Draw(t, "turnovers"), steady(misses...))
		}
	})
}

func TestAContenderThatDroppedOutNeverWins(t *testing.T) {
	var trial trial
	trial.run(0.1, steady(32, 31, 32))
	if trial.run(10, steady(32, math.Inf(1), 20)); !slices.Equal(trial.changes, []int{2}) {
		t.Errorf("got the changes %v", trial.changes)
	}
}

func TestAPolicyHasToBreakEven(t *testing.T) {
	for rival, want := range map[float64][]int{27: nil, 20: {1}} {
		trial := trial{breakEven: 0.25}
		if trial.run(10, steady(32, rival)); !slices.Equal(trial.changes, want) {
			t.Errorf("%v misses against 32 gave the changes %v, want %v", rival, trial.changes, want)
		}
	}
}

func TestAMisstepIsTakenBackWithinATurnover(t *testing.T) {
	var trial trial
	for trial.followed == kernelLane {
		trial.run(0.01, steady(32, 10))
	}
	if trial.run(0.9, steady(16, 32)); !slices.Equal(trial.changes, []int{1, kernelLane}) {
		t.Errorf("got the changes %v", trial.changes)
	}
}

func TestAnUnluckyMiniatureDoesNotUnseatItsPolicy(t *testing.T) {
	var trial trial
	trial.run(3, steady(32, 10))
	trial.really = func([]float64) float64 { return 10 }
	if trial.run(10, steady(32, 48)); !slices.Equal(trial.changes, []int{1}) {
		t.Errorf("got the changes %v", trial.changes)
	}
}

func TestTheRankingDecidesATie(t *testing.T) {
	trial := trial{ranking: []int{2, 1}}
	if trial.run(2, steady(64, 20, 21)); !slices.Equal(trial.changes, []int{2}) {
		t.Errorf("got the changes %v", trial.changes)
	}
}
