package cpu

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

// An agent that always has work gets what the container leaves of the quota, or its least share.
func TestTheQuotaBoundsTheAgent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cpus, busy := rapid.Float64Range(0.01, 0.9).Draw(t, "CPUs"), rapid.Float64Range(0, 1).Draw(t, "share that the container uses")
		round := time.Duration(rapid.Int64Range(1e5, 1e7).Draw(t, "round"))
		const total = time.Minute
		var q Quota
		var spent time.Duration
		for elapsed := time.Duration(0); elapsed < total; elapsed += minQuotaTick {
			q.earn(time.Time{}.Add(elapsed), cpus, time.Duration(cpus*busy*float64(elapsed)))
			for ; q.balance >= 0; spent += round {
				q.Spend(round)
			}
		}
		want := time.Duration(cpus * max(1-busy, leastQuotaShare) * float64(total))
		if slack := time.Duration(cpus*float64(quotaBurst)) + 2*round; spent < want-slack || spent > want+slack {
			t.Fatalf("it spent %s, want %s", spent, want)
		}
	})
}

func TestUseInBurstsLeavesNoMore(t *testing.T) {
	const cpus, ticks = 0.25, 600
	var q Quota
	var spent time.Duration
	for tick := range ticks {
		q.earn(time.Time{}.Add(time.Duration(tick)*minQuotaTick), cpus, time.Duration((tick+1)/2*2)*minQuotaTick/4)
		spent += q.balance
		q.Spend(q.balance)
	}
	if want := time.Duration(cpus * (leastQuotaShare*ticks*float64(minQuotaTick) + float64(quotaBurst))); spent > want {
		t.Errorf("it spent %s, want %s", spent, want)
	}
}

func TestALiftedQuotaForgivesTheDebt(t *testing.T) {
	var q Quota
	q.earn(time.Now(), 0.1, 0)
	q.Spend(time.Hour)
	q.earn(time.Now(), 0, 0)
	if q.Spend(time.Hour); q.balance < 0 {
		t.Errorf("got %+v", &q)
	}
}

func TestTheCgroupIsNotReadBeforeADebtCanBePaid(t *testing.T) {
	var q Quota
	start := time.Now()
	q.earn(start, 0.25, 0)
	q.earn(start.Add(time.Second), 0.25, 250*time.Millisecond)
	q.Spend(q.balance + 25*time.Millisecond)
	// A fifth of a quarter of a CPU
	if tick := q.tick().Round(time.Millisecond); tick != 500*time.Millisecond {
		t.Errorf("the next reading is after %s", tick)
	}
}
