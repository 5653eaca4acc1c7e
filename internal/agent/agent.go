package agent

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// host is what all attachments share.
type host struct {
	probes sharedProbes
	namers *sharedNamer
	budget *budget
	*collector
	// lostEvents counts the events that found an attachment's queue full.
	lostEvents atomic.Uint64
}

// agent is the set of attachments.
type agent struct {
	host
	traced traced
	// restored is closed once the pinned attachments are running again. Requests wait for that.
	restored chan struct{}

	mu          sync.Mutex
	attachments map[string]*attachment
	// busy has a channel for each id with a request in progress, closed at its end.
	busy map[string]chan struct{}
}

func newAgent() *agent {
	budget, namers := newBudget(), &sharedNamer{open: pagecache.OpenNamer}
	a := &agent{
		restored:    make(chan struct{}),
		traced:      traced{budget: budget, namers: namers, watches: map[string]*watch{}, wardens: map[string]tracedWarden{}},
		host:        host{budget: budget, namers: namers, collector: newCollector()},
		attachments: map[string]*attachment{},
		busy:        map[string]chan struct{}{},
	}
	a.probes.open = pagecache.Start
	return a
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
			a.markNested()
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

// markNested tells each attachment whether another lies below it.
func (a *agent) markNested() {
	above := map[string]bool{}
	for _, at := range a.attachments {
		for dir := filepath.Dir(at.cgroup); !above[dir]; dir = filepath.Dir(dir) {
			above[dir] = true
		}
	}
	for _, at := range a.attachments {
		if at.nested.Swap(above[at.cgroup]) {
			at.wasNested.Store(true)
		}
	}
}

func (a *agent) handle(req api.Request, response *api.Response) (err error) {
	if req.Op == api.OpSync && req.Vitals {
		response.Vitals, err = a.vitals()
		return err
	}
	<-a.restored
	if req.Op == api.OpSync {
		*response = a.sync(req.ID)
		response.Samples, response.Enforces = true, true
		return nil
	}
	at, release := a.claim(req.ID)
	defer func() { release(at) }()

	switch req.Op {
	case api.OpAttach:
		defer a.tidySoon()
		if err := a.probes.acquireProven(); err != nil {
			return err
		}
		defer a.releaseProbes()
		if at != nil {
			return at.switchTo(req.Spec)
		}
		fresh := newAttachment(req.ID, req.Cgroup, &a.host)
		if err := fresh.switchTo(req.Spec); err != nil {
			return errors.Join(err, fresh.close())
		}
		at = fresh
	case api.OpTally:
		w := a.traced.watchOf(req.ID)
		if at != nil {
			w = at.watch.Load()
		}
		if w != nil {
			w.report(response)
			response.Tallies = w.sample.Tallies(req.Files)
		}
	case api.OpDetach:
		if at != nil {
			err, at = at.close(), nil
		}
		return errors.Join(err, portable.Store.Remove(req.ID))
	}
	return nil
}

func (a *agent) sync(id string) (answer api.Response) {
	at, release := a.claim(id)
	var w *watch
	var warden *warden
	var err, wardenErr error
	if at == nil {
		w, err = a.traced.sync(id)
		warden, wardenErr = a.traced.syncWarden(id)
	}
	// The rest is not under the claim: a round may hang at a disk, and a detach must still get through.
	switch release(at); {
	case at != nil:
		answer, w, warden = at.statusUnlessStalled(), at.watch.Load(), at.warden.Load()
	case err != nil:
		answer = unsampled(err)
	}
	if w != nil {
		w.report(&answer)
	}
	if warden != nil {
		warden.report(&answer)
	} else if wardenErr != nil {
		answer.Enforcement = unenforced(wardenErr)
	}
	return answer
}

// watchKernelEngine keeps the watches in step with the pins, also where no client has said that they changed.
func (a *agent) watchKernelEngine(ctx context.Context) {
	<-a.restored
	for checkups := time.Tick(checkupInterval); ctx.Err() == nil; {
		ids, err := kernel.Store.List()
		if err != nil {
			logrus.WithError(err).Warn("cannot list the kernel engine's attachments")
		}
		ids = append(ids, a.traced.ids()...)
		slices.Sort(ids)
		for _, id := range slices.Compact(ids) {
			at, release := a.claim(id)
			// status tries these again, and reports a failure.
			_, _ = a.traced.sync(id)
			_, _ = a.traced.syncWarden(id)
			release(at)
		}
		select {
		case <-checkups:
		case <-ctx.Done():
		}
	}
}

// servesPortable reports whether new attachments will need the probes.
func servesPortable() bool {
	cfg, _ := config.Load(config.Path) // A broken file allows no attach at all.
	return cfg.Engine == engine.Portable || kernel.New().Probe() != nil
}

func (a *agent) releaseProbes() {
	if err := a.probes.release(); err != nil {
		logrus.WithError(err).Warn("cannot close the probes")
	}
}

// start runs the self-test, and takes over the attachments that an earlier agent left pinned.
// Those run even if the test fails, and show as ineffective.
func (a *agent) start(ids []string) {
	defer close(a.restored)
	if len(ids) == 0 && !servesPortable() {
		return
	}
	if err := a.probes.acquireProven(); err != nil {
		logrus.WithError(err).Error("no policy can be attached")
	} else {
		// The request that started the agent should not have to load the probes again.
		defer time.AfterFunc(time.Second, a.releaseProbes)
	}
	var all sync.WaitGroup
	for _, id := range ids {
		all.Go(func() {
			_, release := a.claim(id)
			at, err := restoreAttachment(id, &a.host)
			if err != nil && !errors.Is(err, engine.ErrNotAttached) {
				logrus.WithError(err).WithField("id", id).Error("cannot restore an attachment")
			}
			release(at)
		})
	}
	all.Wait()
	a.tidySoon()
}

func (a *agent) close() {
	<-a.restored
	var all sync.WaitGroup
	for _, id := range a.traced.ids() {
		all.Go(func() { a.traced.stop(id); a.traced.stopWarden(id) })
	}
	for id, at := range a.attachments {
		all.Go(func() {
			if err := at.close(); err != nil {
				logrus.WithError(err).WithField("id", id).Warn("cannot close an attachment")
			}
		})
	}
	all.Wait()
}
