package agent

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
)

// stopWatch is how soon the stop of a target is noticed that no runtime's hook will tell of.
const stopWatch = 2 * time.Second

var errInFlux = errors.New("a change of its policy is under way, or was cut short")

func (l *loop) change(job func() (apply func())) {
	l.changing = true
	l.start(func() func() {
		apply := job()
		return func() { l.changing = false; apply() }
	})
}

// attach puts a record in force. If that fails, the policy before it stays.
func (l *loop) attach(rec record.Record, reply chan<- error) {
	l.change(func() func() {
		w, err := l.open(rec, engine.Engine.Attach)
		// No container is refused for memory. The one before it may even have what this one needs.
		postponed := errors.Is(err, budget.ErrUsedUp)
		if postponed {
			err = l.agent.engines[rec.Engine].Detach(l.id)
		}
		return func() {
			if reply <- err; err == nil && postponed {
				l.settle(rec, nil, budget.ErrUsedUp)
			} else if err == nil {
				l.settle(rec, w, nil)
			}
		}
	})
}

// settle takes the outcome of a try to put a record in force.
func (l *loop) settle(rec record.Record, w *work, err error) {
	if l.state == ended {
		if w != nil {
			w.retire()
		}
		return
	}
	l.rec, l.checkAt, l.readAt = rec, time.Now().Add(stopWatch), time.Time{}
	if l.trouble.note(err) && !errors.Is(err, errInFlux) {
		l.log().WithError(err).Warn("cannot attach the policy now, and will try again")
	}
	if err != nil {
		l.become(restoring, nil)
	} else {
		l.become(running, w)
	}
}

func (l *loop) restore() {
	l.change(func() func() {
		l.agent.restoring <- struct{}{}
		rec, w, err := l.reopen()
		<-l.agent.restoring
		return func() {
			switch {
			case l.state == ended:
				l.settle(rec, w, err)
			case errors.Is(err, engine.ErrNotAttached):
				l.end()
			case errors.As(err, new(ejection)):
				l.rec = rec
				l.eject(err)
			default:
				// The record may have gone while it was being attached, and a client that saw no pins has not said so.
				l.settle(rec, w, err)
				l.checkRecord(time.Now())
			}
		}
	})
}

// ejection is why the policy that an earlier agent has pinned is out of force.
type ejection struct{ error }

// reopen is restore's job. It returns engine.ErrNotAttached if there is nothing to restore.
func (l *loop) reopen() (rec record.Record, w *work, err error) {
	// The intent comes first, as it may turn into the record meanwhile.
	records := l.agent.records
	inFlux := records.HasIntent(l.id)
	for _, read := range []func(string) (record.Record, error){records.ReadIntent, records.Read} {
		if rec, err = read(l.id); err != nil {
			continue
		}
		if w, err = l.open(rec, engine.Engine.Resume); engine.IsFault(err) {
			return rec, nil, ejection{err}
		} else if !errors.Is(err, engine.ErrNotAttached) {
			return rec, w, err
		}
	}
	switch {
	case inFlux:
		return rec, nil, errInFlux
	case errors.Is(err, fs.ErrNotExist):
		return rec, nil, engine.ErrNotAttached
	case errors.Is(err, engine.ErrNotAttached):
		w, err = l.open(rec, func(e engine.Engine, spec engine.Spec, owner engine.Owner) (engine.Attachment, error) {
			spec.Again = true
			return e.Attach(spec, owner)
		})
	}
	return rec, w, err
}

// eject follows the engine's own ejection of the policy.
func (l *loop) eject(fault error) {
	l.trouble = retry{err: fault}
	l.become(ejected, nil)
}

// detach does not wait for the work in progress, which may hang at a disk.
func (l *loop) detach(reply chan<- error) {
	l.become(restoring, nil)
	l.change(func() func() {
		var err error
		for _, e := range l.agent.engines {
			err = errors.Join(err, e.Detach(l.id))
		}
		return func() {
			if l.trouble.note(err); err == nil {
				l.end()
			}
			reply <- err
		}
	})
}

// end leaves the loop to a change that has been asked for meanwhile, if there is one.
func (l *loop) end() {
	if len(l.queued) == 0 && l.state != ended {
		l.become(ended, nil)
	}
}

// checkRecord follows what has become of the record and its target without the agent.
func (l *loop) checkRecord(now time.Time) {
	if l.checkAt = now.Add(stopWatch); l.rec.Declared {
		l.checkAt = now.Add(engine.CheckupInterval)
	}
	if now.Sub(l.readAt) < engine.CheckupInterval && !l.rec.Stopped() {
		return
	}
	l.readAt = now
	// In this order, for the reason that reopen gives.
	inFlux := l.agent.records.HasIntent(l.id)
	switch rec, err := l.agent.records.Read(l.id); {
	case inFlux || err == nil && rec.Stopped():
		l.release()
	case errors.Is(err, fs.ErrNotExist):
		l.detach(make(chan error, 1))
	case err == nil && l.state != restoring && !rec.AttachedAt.Equal(l.rec.AttachedAt):
		l.trouble = retry{}
		l.become(restoring, nil)
		l.restore()
	}
}

// release waits for whoever is working on the record, and comes back as a request if there is something to undo.
func (l *loop) release() {
	if l.releasing {
		return
	}
	l.releasing = true
	l.start(func() func() {
		err := l.agent.release(l.id)
		return func() {
			if l.releasing = false; err != nil && l.state != ended {
				l.log().WithError(err).Warn("left for the next sweep")
			}
		}
	})
}

// endsAttachment reports whether an error only says that the attachment or its cgroup has gone.
func endsAttachment(err error) bool {
	return errors.Is(err, engine.ErrNotAttached) || errors.Is(err, os.ErrClosed) || cgroup.IsGone(err)
}
