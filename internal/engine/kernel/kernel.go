// Package kernel runs policies on a kernel that has CONFIG_CACHEBPF. A policy
// is a struct_ops link, pinned so that no process has to stay behind. Only
// estimates, auto's changes of course, max-idle and the rules need the agent.
package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/link"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// Store holds the attachments: each one's link, maps and state.
const Store = pins.Store("kernel1")

const (
	linkPin = "link"

	adoptionPatience = 10 * time.Second
)

// Engine is the kernel engine.
type Engine struct {
	pins.Store
	budget *budget.Budget
	tracer budget.Shared[*pagecache.Tracer]
	// tables is what the kernel has taken for all attachments' tables, and allowance what it may take beyond that.
	tables    atomic.Uint64
	allowance *budget.Share
}

// New returns an engine that keeps to a budget.
func New(b *budget.Budget) *Engine {
	return &Engine{Store: Store, budget: b, allowance: b.Share(), tracer: budget.Shared[*pagecache.Tracer]{Open: pagecache.OpenTracer, Share: b.Share()}}
}

// Name is that of engine.Engine, as are the other methods.
func (*Engine) Name() string { return engine.Kernel }

// Probe calls the package's.
func (*Engine) Probe() error { return Probe() }

// Probe returns an error unless this kernel has the engine.
func Probe() error {
	if _, err := os.Stat(filepath.Join(cgroup.Root, statFile)); err != nil {
		return fmt.Errorf("%w: this kernel lacks CONFIG_CACHEBPF; boot one from `make kernel-deb`, or use the portable engine", engine.ErrUnavailable)
	}
	if _, err := os.Stat(filepath.Join(cgroup.Root, budgetFile)); err != nil {
		return fmt.Errorf("%w: this kernel has the patch of cachebpf's first release; boot a new one from `make kernel-deb`", engine.ErrUnavailable)
	}
	return pins.Check()
}

// Attach also waits for the kernel to show the policy what is cached already.
func (e *Engine) Attach(spec engine.Spec, _ engine.Owner) (engine.Attachment, error) {
	policy, err := policies.Lookup(spec.Policy)
	if err := cmp.Or(Probe(), err); err != nil {
		return nil, err
	}
	// What the tables have not taken yet is no reason to hold a policy up. It may date from a larger budget.
	e.allowance.Set(0)
	a := e.newAttachment(spec)
	next, err := a.load(policy)
	if err != nil {
		return nil, err
	}
	defer next.Close()
	estimate := engine.NewEstimate(spec.Mode())
	if next.state.Sampled && spec.Mode() == engine.Fixed {
		estimate = engine.Estimate{} // Only an agent can tell, and there may be none.
	}
	if err := e.allow(e.budget.Left(budget.Wanted)); err != nil {
		return nil, err
	}
	if a.Owned, err = e.Create(spec, estimate, next.pin, next.activate); err != nil {
		return nil, err
	}
	awaitAdoption(spec.Cgroup)
	return a, nil
}

func awaitAdoption(dir string) {
	for start := time.Now(); time.Since(start) < adoptionPatience; time.Sleep(time.Millisecond + time.Since(start)/8) {
		if stat, _ := cgroup.Read(dir, statFile); cgroup.Counters(stat).Get("adopting") == 0 {
			return
		}
	}
}

// Resume takes pins with no link, which a change of policy that was cut short leaves, for none.
func (e *Engine) Resume(spec engine.Spec, _ engine.Owner) (_ engine.Attachment, err error) {
	a := e.newAttachment(spec)
	if a.Owned, err = e.Open(spec, &a.state); err != nil {
		return nil, err
	}
	if _, err := os.Stat(a.Path(linkPin)); err != nil {
		return nil, errors.Join(engine.ErrNotAttached, a.Close())
	}
	a.memory.Set(a.state.Bytes)
	a.steering.open(a.Dir)
	return a, nil
}

// Detach returns once the policy is out of force.
func (e *Engine) Detach(id string) error {
	return e.Remove(id, func(dir pins.Dir) error {
		// Unpinning alone would detach too, but only some time after this returns.
		if attached, err := link.LoadPinnedLink(dir.Path(linkPin), nil); err == nil {
			if err := errors.Join(attached.Detach(), attached.Close()); err != nil {
				return fmt.Errorf("detach the policy: %w", err)
			}
		}
		return nil
	})
}
