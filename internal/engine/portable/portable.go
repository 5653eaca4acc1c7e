// Package portable runs policies on an unmodified kernel, inside the agent. The probes queue a cgroup's
// events. Each round shows them to the policy, and drops its victims before the kernel would have to evict.
package portable

import (
	"cmp"
	"sync"
	"sync/atomic"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// Store holds the attachments: each one's program, maps and state.
const Store = pins.Store("portable1")

// Engine is the portable engine.
type Engine struct {
	pins.Store
	budget *budget.Budget
	probes probes
	// lostEvents counts those of all attachments, and those that the kernel has skipped.
	lostEvents atomic.Uint64

	mu        sync.Mutex
	connected map[*attachment]bool
}

// New returns an engine that keeps to a budget.
func New(b *budget.Budget) *Engine {
	e := &Engine{Store: Store, budget: b, connected: map[*attachment]bool{}}
	e.probes.Open, e.probes.Share = func() (*pagecache.Probes, error) { return pagecache.Start(b.Limit()) }, b.Share()
	e.probes.Linger = probesLinger
	return e
}

// Name is that of engine.Engine, as are the other methods but LostEvents and those about the self-test.
func (*Engine) Name() string { return engine.Portable }

// Probe says nothing of whether the probes fit the kernel, which shows when they are tried.
func (*Engine) Probe() error { return pins.Check() }

// LostEvents counts the events that no policy has seen, since New.
func (e *Engine) LostEvents() uint64 { return e.lostEvents.Load() }

// Attach fails if the self-test does.
func (e *Engine) Attach(spec engine.Spec, owner engine.Owner) (_ engine.Attachment, err error) {
	policy, err := policies.Lookup(spec.Policy)
	if err != nil {
		return nil, err
	}
	a := e.newAttachment(spec, owner)
	defer a.closeOn(&err)
	if err := a.memory.Resize(baseBytes(), budget.Needed); err != nil {
		return nil, err
	}
	if a.channel, err = pagecache.NewChannel(); err != nil {
		return nil, err
	}
	if err := a.open(); err != nil {
		return nil, err
	}
	if err := e.probes.prove(a.probes); err != nil {
		return nil, err
	}
	first, err := a.load(policy)
	if err != nil {
		return nil, err
	}
	defer first.Close()
	a.Owned, err = e.Create(spec, engine.NewEstimate(spec.Mode()), first.start, func(dir pins.Dir) error {
		if err := first.activate(dir); err != nil {
			return err
		}
		return a.connect()
	})
	return a, err
}

// Resume needs no self-test. If that fails, the policy shows as ineffective.
func (e *Engine) Resume(spec engine.Spec, owner engine.Owner) (_ engine.Attachment, err error) {
	a := e.newAttachment(spec, owner)
	defer a.closeOn(&err)
	if a.Owned, err = e.Open(spec, &a.state); err != nil {
		return nil, err
	}
	if a.state.Ejected != "" {
		return nil, engine.Faultf("%s", a.state.Ejected)
	}
	if own, err := policies.Builtin(cmp.Or(a.state.Following, spec.Policy)); err == nil && own.Digest() != a.state.Digest {
		return nil, engine.ErrNotAttached // The policy is another release's.
	}
	a.memory.Set(baseBytes())
	a.policyMemory.Set(a.state.PolicyBytes)
	if a.channel, err = pagecache.LoadChannel(a.MapPath(driver.ChannelMap)); err != nil {
		return nil, err
	}
	if err := a.open(); err != nil {
		return nil, err
	}
	if !a.state.StandsAside {
		if a.policy, err = openPolicy(a.Dir, a.channel); err != nil {
			return nil, err
		}
	}
	if err := a.feed(a.policy, a.state); err != nil {
		return nil, err
	}
	return a, a.connect()
}

// Detach leaves an Attachment that is still open to its owner.
func (e *Engine) Detach(id string) error {
	return e.Remove(id, func(dir pins.Dir) error { return pagecache.UncurbPinned(dir.MapPath(driver.ChannelMap)) })
}

// setConnected tells the attachments above one that comes or goes that folios have changed hands.
func (e *Engine) setConnected(a *attachment, connected bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.connected[a] == connected {
		return
	}
	change := int32(1)
	if e.connected[a] = true; !connected {
		change = -1
		delete(e.connected, a)
	}
	for other := range e.connected {
		switch own, theirs := a.spec.Cgroup, other.spec.Cgroup; {
		case own == theirs:
		case cgroup.Contains(theirs, own):
			other.below.Add(change)
			other.wasNested.Store(true)
			other.requestResync()
		case cgroup.Contains(own, theirs):
			a.below.Add(change)
		}
	}
}
