package portable

import (
	"slices"
	"time"
)

const (
	// A window of a trial lasts at least so long, and for so many reads. A reader that takes longer than the last is not worth one.
	trialWindow, trialCalls, trialPatience = 300 * time.Millisecond, 100, 10 * time.Second
	// Chance only adds time, so the best of a few windows counts: of so many before the change, and so many after it.
	windowsBefore, windowsAfter = 2, 3
	// A change may take this much of the earlier time.
	trialTolerance = 1.03
)

// pace has the time that a cgroup has spent on a CPU or waiting for a disk, and what one of its processes has read.
type pace struct {
	at           time.Time
	spent        time.Duration
	bytes, calls int64
}

type outcome int

const (
	trialGoesOn outcome = iota
	// trialBegins says that the change is to be made now.
	trialBegins
	trialWon
	trialLost
	trialAbandoned
)

// A trial holds the time that a byte takes after a change against what it took before.
type trial struct {
	// start is the window's.
	start pace
	// before has the cost of each window before the change.
	before      []float64
	slowWindows int
}

func (t *trial) hear(now pace) outcome {
	lasted := now.at.Sub(t.start.at)
	if lasted < trialWindow || now.calls-t.start.calls < trialCalls || now.bytes <= t.start.bytes {
		if lasted > trialPatience {
			return trialAbandoned
		}
		return trialGoesOn
	}
	cost := float64(now.spent-t.start.spent) / float64(now.bytes-t.start.bytes)
	t.start = now
	if len(t.before) < windowsBefore {
		if t.before = append(t.before, cost); len(t.before) == windowsBefore {
			return trialBegins
		}
		return trialGoesOn
	}
	if cost <= trialTolerance*slices.Min(t.before) {
		return trialWon
	}
	if t.slowWindows++; t.slowWindows == windowsAfter {
		return trialLost
	}
	return trialGoesOn
}
