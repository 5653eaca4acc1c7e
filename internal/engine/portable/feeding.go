package portable

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/cachebpf/cachebpf/internal/engine"
)

// feeding is what the probes are to do for an attachment. No round changes it, since
// attaching a probe can take long on a busy host. mu guards queued, and the route's watching.
type feeding struct {
	mu sync.Mutex
	// queued says that there is a policy, which gets all events.
	queued bool
	// attention is the engine.Attention that was last asked for.
	attention atomic.Int32
}

// feed has the probes give a policy the events that it needs.
func (a *attachment) feed(p *policy, s state) error {
	a.feeding.mu.Lock()
	defer a.feeding.mu.Unlock()
	a.channel.Thin(s.Thins)
	if a.feeding.queued = p != nil; p == nil {
		return errors.Join(a.route.StopQueue(), a.attend())
	}
	return a.route.StartQueue(p.queue)
}

func (a *attachment) Attend(attention engine.Attention) error {
	a.feeding.mu.Lock()
	defer a.feeding.mu.Unlock()
	if a.feeding.attention.Swap(int32(attention)) != int32(attention) {
		a.owner.Wake()
	}
	if a.feeding.queued || a.disconnected.Load() {
		return nil
	}
	return a.attend()
}

// attend lets the probes do no more than auto has asked for. It needs mu.
func (a *attachment) attend() error {
	attention := a.attention()
	a.channel.Rest(attention == engine.Resting)
	return a.route.Watch(a.spec.Mode() != engine.Auto || attention >= engine.Watching)
}

func (a *attachment) attention() engine.Attention {
	return engine.Attention(a.feeding.attention.Load())
}
