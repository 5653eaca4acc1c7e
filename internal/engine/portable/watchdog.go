package portable

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	maxInvalidCalls = 64
	maxBarrenRounds = 16
	// A policy with this few pages to choose from may well have none to propose.
	fewPages = 256

	// A run is slow when it takes this long for each event or victim, and
	// slowRun in all. One slow run may be a preempted thread.
	slowCallback = 5 * time.Millisecond
	slowRun      = 50 * time.Millisecond
	maxSlowRuns  = 8
)

// watchdog counts a policy's faults in a row.
type watchdog struct {
	barrenRounds int
	slowRuns     [driver.Audit + 1]int
}

func (w *watchdog) judgeRun(channel *pagecache.Channel, op driver.Operation, took time.Duration, callbacks uint64) error {
	invalidCalls, outOfSteps := channel.Faults()
	if outOfSteps {
		return engine.Faultf(engine.ReasonSlow)
	}
	if invalidCalls >= maxInvalidCalls {
		return engine.Faultf(engine.ReasonInvalid)
	}
	if took < max(slowRun, time.Duration(callbacks)*slowCallback) {
		if callbacks > 0 {
			w.slowRuns[op] = 0
		}
		return nil
	}
	if w.slowRuns[op]++; w.slowRuns[op] >= maxSlowRuns {
		return engine.Faultf(engine.ReasonSlow)
	}
	return nil
}

func (w *watchdog) judgeProposals(victims int, trackedPages, heldPages uint64) error {
	if victims > 0 {
		w.barrenRounds = 0
		return nil
	}
	if trackedPages <= heldPages+fewPages {
		return nil
	}
	// A clock hand may need many rounds to get through a large cache.
	if w.barrenRounds++; uint64(w.barrenRounds) >= maxBarrenRounds+trackedPages/1024 {
		return engine.Faultf(engine.ReasonBarren)
	}
	return nil
}
