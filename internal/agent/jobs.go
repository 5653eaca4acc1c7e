package agent

import (
	"time"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// A change is one of auto's, on its way through a load and an install back to the sampler.
type change struct {
	auto.Change
	// begun says that its load has started, and ended that err is its outcome.
	begun, ended bool
	err          error
}

// dispatch starts a job in each lane that is free and has one due. The sample and the rules catch up after the policy, which feeds them.
func (w *work) dispatch(next *deadline) {
	if next.reached(w.checkupAt) {
		w.asked, w.checkupAt = w.asked+1, next.now.Add(engine.CheckupInterval)
	}
	changing := w.loading.busy() || w.loaded != nil
	if !changing && (w.reload || w.change != nil && !w.change.begun) {
		w.load()
		changing = true
	}
	if !w.sampling.busy() && (w.change == nil || w.change.ended) {
		if behind := w.sampling.caughtUp < w.evicting.caughtUp; behind || w.change != nil || w.sampling.due(next) {
			w.sample(behind)
		}
	}
	if w.rules != nil && !w.naming.busy() {
		if behind := w.naming.caughtUp < w.evicting.caughtUp; behind || w.naming.due(next) {
			w.name(behind)
		}
	}

	examine := w.evicting.caughtUp < w.asked && !changing
	reviewAt := w.reviews.Next()
	review := !reviewAt.IsZero() && next.reached(reviewAt)
	switch wanted := w.loaded != nil || examine || (w.evicting.due(next) || review) && next.reached(w.failure.at); {
	case !wanted:
	case w.evicting.busy():
		w.policy.Interrupt()
	case w.loaded != nil:
		w.install()
	default:
		chores := engine.Chores{Examine: examine, Stay: !examine, Review: review}
		if review {
			chores.Ages = w.reviews.Start(next.now)
		}
		w.round(chores)
	}
}

func (w *work) round(chores engine.Chores) {
	asked := w.asked
	w.start(&w.evicting, func() func() {
		due, err := w.policy.Round(chores)
		return func() {
			if chores.Examine && (err != nil || !due.Behind && !due.Reload) {
				w.evicting.caughtUp = asked
			}
			w.afterRound(due, err)
		}
	})
}

// afterRound ejects the policy only for a fault of its own. Any other failure is tried again.
func (w *work) afterRound(due engine.Due, err error) {
	if w.retired {
		return
	}
	if engine.IsFault(err) {
		w.loop.log().WithError(err).Warn("policy ejected")
		w.loop.eject(err)
		return
	}
	now := time.Now()
	if w.reload = w.reload || due.Reload; due.Reviewed > 0 {
		w.reviews.End(now, due.Reviewed)
	}
	if news := w.failure.note(err); news && endsAttachment(err) {
		w.loop.checkAt, w.loop.readAt = asap, time.Time{}
	} else if news {
		w.loop.log().WithError(err).Warn("a round has failed, and will be tried again")
	}
	if err != nil || due.Behind {
		w.evicting.dueAt = asap
	} else if w.evicting.dueAt.IsZero() {
		w.evicting.dueAt = now.Add(due.After)
	}
	w.logState()
}

// load serves a change first, since that brings new tables too.
func (w *work) load() {
	var policy *bpf.Policy
	c := w.change
	if w.reload = false; c == nil || c.begun {
		c = nil
	} else {
		c.begun, policy = true, c.InForce()
	}
	w.start(&w.loading, func() func() {
		loaded, err := w.policy.Load(policy)
		return func() {
			if w.loaded = loaded; loaded == nil && c != nil {
				c.ended, c.err = true, err
			}
		}
	})
}

// install goes straight on to the round in which the new policy takes the cache over.
func (w *work) install() {
	loaded, c := w.loaded, w.change
	if c != nil && (!c.begun || c.ended) {
		c = nil
	}
	w.start(&w.evicting, func() func() {
		failure := loaded.Install()
		due, err := w.policy.Round(engine.Chores{})
		loaded.Close()
		return func() {
			if w.loaded, w.reload = nil, false; c != nil {
				c.ended, c.err = true, failure
			}
			w.afterRound(due, err)
		}
	})
}

func (w *work) sample(catchUp bool) {
	asked, ended := w.evicting.caughtUp, w.change
	w.start(&w.sampling, func() func() {
		if ended != nil {
			w.sampler.settle(ended.Change, ended.err)
		}
		result, wanted := w.sampler.step(catchUp || ended != nil)
		return func() {
			if w.sampled, w.change = result, nil; wanted != nil {
				w.change = &change{Change: *wanted}
			}
			if w.sampling.dueAt.IsZero() {
				w.sampling.dueAt = time.Now().Add(result.again)
			}
			if catchUp {
				w.sampling.caughtUp = asked
			}
		}
	})
}

func (w *work) name(catchUp bool) {
	asked := w.evicting.caughtUp
	if !catchUp && time.Now().After(w.named.passAt) {
		w.evicting.dueAt = asap // The driver asks about new files only once it has seen their events.
	}
	w.start(&w.naming, func() func() {
		result := w.rules.step(catchUp)
		return func() {
			if w.named = result; w.naming.dueAt.IsZero() {
				w.naming.dueAt = result.dueAt
			}
			w.reviews.Note(result.changed, result.dropping)
			if catchUp {
				w.naming.caughtUp = asked
			}
		}
	})
}
