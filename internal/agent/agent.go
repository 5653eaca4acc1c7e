package agent

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/internal/record"
)

// atOnce is how many attachments are restored, or catch up for a listing, at a time. More would hold up the answers.
const atOnce = 8

// errExiting is not passed on to the client, which then asks the next agent.
var errExiting = errors.New("the agent is exiting")

// agent passes each request to the loop of its attachment.
type agent struct {
	engines map[string]engine.Engine
	records record.Store
	history history.Store
	budget  *budget.Budget
	namer   budget.Shared[*pagecache.Namer]
	// release frees the record of a container if that has stopped, as a runtime's hook would.
	release func(id string) error

	restoring   chan struct{}
	idleWorkers chan func()

	// exiting is closed to end all loops, which serving counts.
	exiting chan struct{}
	serving sync.WaitGroup
	mu      sync.Mutex
	loops   map[string]*loop
}

func newAgent(records record.Store, past history.Store, b *budget.Budget, release func(id string) error, engines ...engine.Engine) *agent {
	a := &agent{engines: map[string]engine.Engine{}, records: records, history: past, budget: b, release: release, exiting: make(chan struct{}), loops: map[string]*loop{}}
	a.restoring, a.idleWorkers = make(chan struct{}, atOnce), make(chan func())
	a.namer.Open, a.namer.Share = pagecache.OpenNamer, b.Share()
	for _, e := range engines {
		a.engines[e.Name()] = e
	}
	return a
}

// send has id's loop call request. It starts one if there is none, which ends again unless id has a record.
func (a *agent) send(id string, request func(*loop)) error {
	for {
		a.mu.Lock()
		l := a.loops[id]
		if a.loops == nil {
			a.mu.Unlock()
			return errExiting
		} else if l == nil {
			l = newLoop(id, a)
			a.loops[id] = l
			a.serving.Go(l.serve)
		}
		a.mu.Unlock()
		select {
		case l.requests <- request:
			return nil
		case <-l.ended:
		}
	}
}

// hurry does not while attachments are being restored: that work would take all CPUs from the containers.
func (a *agent) hurry() {
	if len(a.restoring) == 0 {
		cpu.Hurry()
	}
}

func (a *agent) isExiting() bool {
	select {
	case <-a.exiting:
		return true
	default:
		return false
	}
}

func (a *agent) forget(id string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.loops, id)
}

// ask is send for a request that has a result.
func ask[T any](a *agent, id string, request func(*loop, chan<- T)) (result T, err error) {
	reply := make(chan T, 1)
	if err := a.send(id, func(l *loop) { request(l, reply) }); err != nil {
		return result, err
	}
	select {
	case result = <-reply:
		return result, nil
	case <-a.exiting:
		return result, errExiting
	}
}

// inTurn has id's loop make a change, once those before it have been made.
func (a *agent) inTurn(id string, change func(*loop, chan<- error)) error {
	failure, err := ask(a, id, func(l *loop, reply chan<- error) { l.queued = append(l.queued, func() { change(l, reply) }) })
	return cmp.Or(err, failure)
}

func (a *agent) attach(rec record.Record) error {
	return a.inTurn(rec.ID, func(l *loop, reply chan<- error) { l.attach(rec, reply) })
}

func (a *agent) detach(id string) error { return a.inTurn(id, (*loop).detach) }

// status has a report for each id soon after the question's patience. Loops count as stuck once none has answered for a while.
func (a *agent) status(q api.Question) api.Reports {
	type answer struct {
		id string
		api.Report
	}
	reports, answers := api.Reports{}, make(chan answer, len(q.IDs))
	patience, cancel := context.WithTimeout(context.Background(), q.Patience)
	defer cancel()
	deadline, turns := time.Now().Add(q.Patience), make(chan struct{}, atOnce)
	for _, id := range q.IDs {
		reports[id] = api.Report{Absence: reasonStuck}
		go func() {
			select {
			case turns <- struct{}{}:
				defer func() { <-turns }()
			case <-patience.Done():
			}
			if report, err := ask(a, id, func(l *loop, reply chan<- api.Report) { l.await(deadline, reply) }); err == nil {
				answers <- answer{id, report}
			}
		}()
	}
	for range q.IDs {
		select {
		case answer := <-answers:
			reports[answer.id] = answer.Report
		case <-time.After(q.Patience + api.StuckTime):
			return reports
		}
	}
	return reports
}

func (a *agent) tallies(q api.TallyQuestion) []pagecache.Tally {
	a.status(api.Question{IDs: []string{q.ID}, Patience: api.Patient})
	sample, _ := ask(a, q.ID, func(l *loop, reply chan<- *pagecache.Sample) {
		if l.work == nil {
			reply <- nil
		} else {
			reply <- l.work.sampled.sample
		}
	})
	if sample == nil {
		return nil
	}
	return sample.Tallies(q.Files)
}

// restoreAll gives every record a loop, also one that was made while the agent was starting.
func (a *agent) restoreAll(ctx context.Context) {
	for checkups := time.Tick(engine.CheckupInterval); ctx.Err() == nil; {
		ids, err := a.records.IDs()
		if err != nil {
			logrus.WithError(err).Warn("cannot list the attachments")
		}
		for _, id := range ids {
			_ = a.send(id, func(*loop) {}) // It fails only at the end.
		}
		select {
		case <-checkups:
		case <-ctx.Done():
		}
	}
}

// close ends all loops, and waits so long for their jobs.
func (a *agent) close(patience time.Duration) {
	a.mu.Lock()
	a.loops = nil
	a.mu.Unlock()
	close(a.exiting)
	ended := make(chan struct{})
	go func() { a.serving.Wait(); close(ended) }()
	select {
	case <-ended:
	case <-time.After(patience):
	}
}
