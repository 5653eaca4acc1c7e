package kernel

import (
	"errors"
	"sync"
	"time"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const reviewFile = "memory.cachebpf.review"

// state is pinned with the policy.
type state struct {
	// Following is the policy that auto has put in force, if any, and Earlier has the counters of those before it.
	Following     string
	Earlier       engine.Stats
	EarlierFolios uint64
	// Sampled is false for a fixed policy that evicts nothing, and so saves nothing.
	Sampled, Evicts bool
	// Bytes is the kernel memory of all but the kernel's own tables.
	Bytes uint64
	// Monitor is here because this engine may have no agent. Whoever reads the counters then judges them.
	Monitor health.Monitor
}

// attachment is an engine.Attachment. The kernel does its evicting.
type attachment struct {
	*pins.Owned
	engine *Engine
	spec   engine.Spec
	// memory is that of state.Bytes, and tables what the kernel has taken.
	memory, tables *budget.Share
	tracer         *pagecache.Tracer

	// mu guards state and steering against Stats, and is held while the kernel's counters pass to another policy.
	mu       sync.Mutex
	state    state
	steering steering
	// latest is what Stats gives meanwhile.
	latest engine.Stats
}

func (e *Engine) newAttachment(spec engine.Spec) *attachment {
	return &attachment{engine: e, spec: spec, memory: e.budget.Share(), tables: e.budget.Share()}
}

func (a *attachment) Round(chores engine.Chores) (due engine.Due, err error) {
	due.After = engine.CheckupInterval
	if chores.Review {
		due.Reviewed = cpu.TimeOf(func() { err = cgroup.Write(a.spec.Cgroup, reviewFile, map[bool]int{true: 1}[chores.Ages]) })
	}
	if chores.Examine && err == nil {
		err = a.examine()
	}
	return due, err
}

func (a *attachment) examine() error {
	stats, err := readStat(a.spec.Cgroup)
	if err != nil {
		return err
	}
	if stats.State == engine.Ejected {
		return engine.Faultf("%s", stats.Reason)
	}
	a.countTables(stats.MemoryBytes)
	next := a.state
	if _, err := next.judge(a.spec.Cgroup, stats); err != nil {
		return err
	}
	a.mu.Lock()
	a.state = next
	a.mu.Unlock()
	return errors.Join(a.engine.renewAllowance(), a.Locked(func(dir pins.Dir) error { return dir.WriteState(a.spec, next) }))
}

func (a *attachment) countTables(bytes uint64) {
	a.engine.tables.Add(bytes - a.tables.Bytes())
	a.tables.Set(bytes)
}

func (a *attachment) Stats(absence string) engine.Stats {
	if a.mu.TryLock() {
		defer a.mu.Unlock()
		stats, err := readStat(a.spec.Cgroup)
		if a.latest = a.state.complete(a.spec, stats, absence); err != nil {
			a.latest.State, a.latest.Reason = engine.Unknown, err.Error()
		}
	}
	return a.latest
}

func (a *attachment) Estimate() engine.Estimate {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.ReadEstimate().Under(a.spec.Mode(), a.state.Following)
}

func (a *attachment) Sample(ready func()) (_ *pagecache.Sample, err error) {
	a.mu.Lock()
	sampled := a.state.Sampled
	if a.mu.Unlock(); !sampled {
		return nil, nil
	}
	if a.tracer == nil {
		if a.tracer, err = a.engine.tracer.Acquire(); err != nil {
			return nil, err
		}
	}
	return a.tracer.Sample(a.spec.Cgroup, a.spec.CgroupID, ready)
}

func (a *attachment) Counts() (counts engine.Counts, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	text, err := cgroup.Read(a.spec.Cgroup, statFile)
	stat, earlier := cgroup.Counters(text), a.state.Earlier
	return engine.Counts{
		Hits: earlier.Hits + stat.Get("hits"), Misses: earlier.Misses + stat.Get("misses"), Folios: a.state.EarlierFolios + stat.Get("missed_folios"),
		Evictions: earlier.Evictions + stat.Get("evictions"), Reclaimed: earlier.FallbackEvictions + stat.Get("fallback_evictions"),
		Steered: a.steering.pages(),
	}, err
}

// Attend leaves the rest to the kernel, which rests once the sample has stopped.
func (a *attachment) Attend(attention engine.Attention) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.steering.pause(attention == engine.Measuring)
}

// No Round goes on for long, or evicts.
func (*attachment) Disconnect() error         { return nil }
func (*attachment) AtDisk(time.Duration) bool { return false }
func (*attachment) Interrupt()                {}

func (a *attachment) Close() error {
	a.memory.Set(0)
	a.countTables(0)
	a.engine.allowance.Set(0) // Any other attachment renews it.
	err := errors.Join(a.steering.close(), a.Owned.Close())
	if a.tracer != nil {
		a.engine.tracer.Release()
	}
	return err
}
