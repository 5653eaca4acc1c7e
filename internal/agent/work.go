package agent

import (
	"errors"
	"fmt"
	"time"

	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
)

// A lane has one job at a time.
type lane struct {
	// since is zero while it has none, and dueAt while none is planned.
	since, dueAt time.Time
	// caughtUp is the last request to catch up that it has met.
	caughtUp uint64
}

func (l *lane) busy() bool { return !l.since.IsZero() }

func (l *lane) due(next *deadline) bool { return !l.dueAt.IsZero() && next.reached(l.dueAt) }

// signals come from the probes and the driver: a round is due, a batch of the sample has come, new files need their rule.
type signals struct{ round, sample, files chan struct{} }

func signal(c chan struct{}) func() {
	return func() {
		select {
		case c <- struct{}{}:
		default:
		}
	}
}

// work is all that goes on for one record while it is in force. It belongs to the loop, which lends
// the policy, the sampler and the rules each to the jobs of one lane.
type work struct {
	loop    *loop
	signals signals
	policy  engine.Attachment
	sampler *sampler
	// rules is nil without keep and drop.
	rules *rules

	evicting, loading, sampling, naming lane
	// jobs counts those that are out. After retire, the last one frees everything.
	jobs    int
	retired bool
	// asked counts the requests to catch up, which come with each question, and at checkupAt.
	asked     uint64
	checkupAt time.Time

	// failure is the last round's, and logged what the log last said of the policy.
	failure retry
	logged  engine.Stats
	reviews controls.Schedule
	// reload asks for other tables, and change for another policy. loaded waits for its turn to be installed.
	reload bool
	change *change
	loaded engine.Loaded
	// These are the last results of the sampler and the rules.
	sampled sampled
	named   named
}

// open is a job, so it may use only those of the loop's fields that never change.
func (l *loop) open(rec record.Record, open func(engine.Engine, engine.Spec, engine.Owner) (engine.Attachment, error)) (*work, error) {
	e := l.agent.engines[rec.Engine]
	if e == nil {
		return nil, fmt.Errorf("its engine, %q, is unknown", rec.Engine)
	}
	spec, err := rec.Spec()
	if err != nil {
		return nil, err
	}
	w := &work{loop: l, signals: signals{make(chan struct{}, 1), make(chan struct{}, 1), make(chan struct{}, 1)}}
	quota := &cpu.Quota{Cgroup: spec.Cgroup}
	if w.policy, err = open(e, spec, engine.Owner{Wake: signal(w.signals.round), Hurry: l.agent.hurry, Quota: quota}); err != nil {
		return nil, err
	}
	// Neither the sample nor the rules should miss the workload's start.
	w.sampler = l.agent.newSampler(rec, spec, w.policy, quota, signal(w.signals.sample))
	w.sampled, _ = w.sampler.step(false)
	if len(spec.Controls.Rules) > 0 {
		w.rules = newRules(spec, w.policy, &l.agent.namer, quota, l.agent.budget.Share(), signal(w.signals.files))
		_ = w.rules.open() // Its first step tries again, and reports a failure. That may wait for a disk.
	}
	w.reviews = controls.NewSchedule(spec.Controls, time.Now())
	return w, nil
}

// start is loop.start for a job in a lane.
func (w *work) start(in *lane, job func() (apply func())) {
	in.since, in.dueAt = time.Now(), time.Time{}
	w.jobs++
	w.loop.start(func() func() {
		var apply func()
		w.sampler.meter.Run(func() { apply = job() })
		return func() {
			in.since = time.Time{}
			apply()
			w.jobs--
			w.closeIfDone()
		}
	})
}

// retire cuts the policy off from its cgroup at once.
func (w *work) retire() {
	if err := w.policy.Disconnect(); err != nil {
		w.loop.log().WithError(err).Warn("cannot disconnect the policy")
	}
	w.retired = true
	w.closeIfDone()
}

func (w *work) closeIfDone() {
	if w.jobs > 0 || !w.retired {
		return
	}
	log, ended := w.loop.log(), !w.loop.agent.isExiting()
	w.loop.start(func() func() {
		if w.loaded != nil {
			w.loaded.Close()
		}
		if err := errors.Join(w.rules.close(), w.sampler.close(ended), w.policy.Close()); err != nil {
			log.WithError(err).Warn("cannot free the policy")
		}
		return func() {}
	})
}

// hasCaughtUp reports whether the figures are as of the request with this number, or later.
func (w *work) hasCaughtUp(number uint64) bool {
	named := w.rules == nil || w.naming.caughtUp >= number
	return named && w.sampling.caughtUp >= number && w.change == nil && !w.reviews.Running()
}
