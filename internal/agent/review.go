package agent

import (
	"errors"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
)

// startWarden replaces any earlier one. If it fails, the policy runs all the same, and status says so.
func (a *attachment) startWarden() {
	if a.stopWarden(); !a.controls.NeedReviews() {
		return
	}
	var w *warden
	dir, err := portable.Store.Dir(a.id)
	if err == nil {
		a.wardens++
		generation := a.wardens
		w, err = startWarden(ward{
			id: a.id, cgroup: a.cgroup, controls: a.controls, inContainer: a.record.InContainer, quota: &a.quota,
			review: func(ages bool) error { return a.review(generation, ages) }, flush: a.wake,
		}, dir, a.host.namers)
	}
	if a.warden.Store(w); err != nil {
		a.log().WithError(err).Warn("cannot apply the controls")
		a.unenforced = unenforced(err)
	}
}

func (a *attachment) stopWarden() {
	a.unenforced = nil
	if w := a.warden.Swap(nil); w != nil {
		w.stop()
	}
}

// review goes through the cache in parts, between which other rounds get their turn.
func (a *attachment) review(generation int, ages bool) error {
	op := driver.Review
	if ages {
		op = driver.Age
	}
	for first := uint32(0); ; {
		a.enter()
		if a.policy == nil || a.wardens != generation {
			a.leave()
			return engine.ErrNotAttached
		}
		next, err := a.reviewPart(op, first)
		a.finishRound(err)
		if a.leave(); err != nil || next == 0 {
			return nil
		}
		first = next
	}
}

// reviewPart returns where the next part begins, or 0. An error ejects the policy.
func (a *attachment) reviewPart(op driver.Operation, first uint32) (uint32, error) {
	if first == 0 {
		if err := a.findStrays(); err != nil {
			return 0, err
		}
	}
	if op == driver.Age && first == 0 {
		if err := errors.Join(a.route.EndRepeats(), a.sweepAll()); err != nil {
			return 0, err
		}
	}
	// A use that is still queued must count.
	if err := a.policy.update(); err != nil {
		return 0, err
	}
	next, err := a.policy.run(op, first)
	if err == nil && a.policy.Victims() > 0 {
		_, err = a.dropVictims()
	}
	return uint32(next), err
}
