package agent

import (
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
)

// state is where an attachment is in its life.
type state int

const (
	// restoring is how a loop starts. It takes the pins over, or else attaches the record again, until that works.
	restoring state = iota
	running
	// ejected lasts until the next attach.
	ejected
	// ended loops take no request, and only wait for their jobs.
	ended
)

// A loop owns one attachment. Only its goroutine touches its fields, and it never
// waits for a disk or a load: it hands those out as jobs, and applies their results.
type loop struct {
	id    string
	agent *agent

	requests chan func(*loop)
	results  chan func()
	// ended is closed in that state.
	ended chan struct{}

	state state
	// rec is zero until the record is known, and work is nil unless the state is running.
	rec  record.Record
	work *work
	// trouble is why the last try to restore it has failed, or why it was ejected.
	trouble retry
	// jobs counts all that are out. Those that attach, restore, eject or detach take turns: while one is changing, others are queued.
	jobs     int
	changing bool
	queued   []func()
	// The target is next looked at by checkAt. The record costs far more, and was last read at readAt.
	checkAt, readAt time.Time
	// releasing says that the agent has been asked to free the record.
	releasing bool
	questions []question
}

func newLoop(id string, a *agent) *loop {
	return &loop{id: id, agent: a, requests: make(chan func(*loop)), results: make(chan func(), 1), ended: make(chan struct{})}
}

func (l *loop) serve() {
	// Nothing is due until the request that the loop was started for has come.
	alarm, alarmAt := time.NewTimer(engine.CheckupInterval), time.Time{}
	defer alarm.Stop()
	for l.state != ended {
		var signals signals
		if l.work != nil {
			signals = l.work.signals
		}
		select {
		case request := <-l.requests:
			request(l)
		case apply := <-l.results:
			apply()
		case <-signals.round:
			l.work.evicting.dueAt = asap
		case <-signals.sample:
			l.work.sampling.dueAt = asap
		case <-signals.files:
			l.work.naming.dueAt = asap
		case <-alarm.C:
			alarmAt = time.Time{}
		case <-l.agent.exiting:
			l.become(ended, nil)
		}
		// An alarm that comes too early costs less than setting it for each round.
		if next := l.dispatch(time.Now()); alarmAt.IsZero() || next.Before(alarmAt) {
			alarmAt = next
			alarm.Reset(time.Until(next))
		}
	}
	for l.jobs > 0 {
		(<-l.results)()
	}
}

// start runs a job beside the loop. The job returns what the loop is to do with its result.
func (l *loop) start(job func() (apply func())) {
	l.jobs++
	l.agent.run(func() {
		apply := job()
		l.results <- func() { l.jobs--; apply() }
	})
}

// dispatch starts the jobs that are due, and answers the questions that can be. It returns when to look again.
func (l *loop) dispatch(now time.Time) time.Time {
	next := deadline{now, now.Add(engine.CheckupInterval)}
	switch {
	case l.changing || l.state == ended:
	case len(l.queued) > 0:
		first := l.queued[0]
		l.queued = l.queued[1:]
		first()
	case l.state == restoring:
		if next.reached(l.trouble.at) {
			l.restore()
		}
	case next.reached(l.checkAt):
		l.checkRecord(now)
		next.reached(l.checkAt)
	}
	if l.work != nil {
		l.hurry(now)
		l.work.dispatch(&next)
	}
	l.answer(&next)
	return next.at
}

// become is the one place where the state changes. It ends the work in progress, and takes that of the new state.
func (l *loop) become(next state, w *work) {
	if l.work != nil {
		l.work.retire()
	}
	if l.state, l.work = next, w; next == ended {
		l.agent.forget(l.id)
		close(l.ended)
	}
}

func (l *loop) log() *logrus.Entry {
	return logrus.WithField("id", l.id).WithField("policy", l.rec.Policy)
}
