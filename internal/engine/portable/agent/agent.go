package agent

import (
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/engine/portable/tracer"
)

// agent is the set of attachments.
type agent struct {
	tracer sharedTracer
	// tidy returns the garbage of loading to the system, once loading has paused.
	tidy *time.Timer

	mu          sync.Mutex
	attachments map[string]*attachment
	// busy has a channel for each id with a request in progress, closed at its end.
	busy map[string]chan struct{}
}

func newAgent() *agent {
	return &agent{
		tidy:        time.AfterFunc(time.Second, debug.FreeOSMemory),
		attachments: map[string]*attachment{},
		busy:        map[string]chan struct{}{},
	}
}

// claim waits for other requests about id. It returns id's attachment, if any,
// and a function that ends the claim and records the attachment that id has then.
func (a *agent) claim(id string) (*attachment, func(*attachment)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for other := a.busy[id]; other != nil; other = a.busy[id] {
		a.mu.Unlock()
		<-other
		a.mu.Lock()
	}
	done := make(chan struct{})
	a.busy[id] = done
	return a.attachments[id], func(now *attachment) {
		a.mu.Lock()
		defer a.mu.Unlock()
		before := a.attachments[id]
		if a.attachments[id] = now; now == nil {
			delete(a.attachments, id)
		}
		if before != now {
			a.resyncAround(before)
			a.resyncAround(now)
		}
		delete(a.busy, id)
		close(done)
	}
}

// resyncAround tells the attachments above one that came or went that folios have changed hands.
func (a *agent) resyncAround(inner *attachment) {
	for _, outer := range a.attachments {
		if inner != nil && outer != inner && cgroup.Contains(outer.cgroup, inner.cgroup) {
			outer.requestResync()
		}
	}
}

func (a *agent) handle(req portable.Request) error {
	at, release := a.claim(req.ID)
	defer func() { release(at) }()

	switch req.Op {
	case portable.OpAttach:
		defer a.tidy.Reset(time.Second)
		if at != nil {
			return at.switchTo(req.Spec)
		}
		fresh := newAttachment(req.ID, req.Cgroup, &a.tracer)
		if err := fresh.switchTo(req.Spec); err != nil {
			return errors.Join(err, fresh.close())
		}
		at = fresh
	case portable.OpDetach:
		var err error
		if at != nil {
			err, at = at.close(), nil
		}
		return errors.Join(err, portable.Store.Remove(req.ID))
	case portable.OpSync:
		if at != nil {
			at.sync()
		}
	}
	return nil
}

// restore takes over the attachments that an earlier agent left pinned.
func (a *agent) restore() error {
	ids, err := portable.Store.List()
	if err != nil {
		return err
	}
	var all sync.WaitGroup
	for _, id := range ids {
		all.Go(func() {
			_, release := a.claim(id)
			at, err := restoreAttachment(id, &a.tracer)
			if err != nil && !errors.Is(err, engine.ErrNotAttached) {
				logrus.WithError(err).WithField("id", id).Error("cannot restore an attachment")
			}
			release(at)
		})
	}
	all.Wait()
	a.tidy.Reset(time.Second)
	return nil
}

func (a *agent) close() {
	var all sync.WaitGroup
	for id, at := range a.attachments {
		all.Go(func() {
			if err := at.close(); err != nil {
				logrus.WithError(err).WithField("id", id).Warn("cannot close an attachment")
			}
		})
	}
	all.Wait()
}

// sharedTracer runs the tracer for as long as any attachment needs it.
type sharedTracer struct {
	mu     sync.Mutex
	tracer *tracer.Tracer
	users  int
}

func (s *sharedTracer) acquire() (*tracer.Tracer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == 0 {
		started, err := tracer.Start()
		if err != nil {
			return nil, fmt.Errorf("%w: %w; the kernel needs CONFIG_BPF_EVENTS and CONFIG_FUNCTION_TRACER", engine.ErrUnavailable, err)
		}
		s.tracer = started
	}
	s.users++
	return s.tracer, nil
}

func (s *sharedTracer) release() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users--; s.users > 0 {
		return nil
	}
	last := s.tracer
	s.tracer = nil
	return last.Close()
}
