package agent

import (
	"errors"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
)

const (
	// resizeRetry is the wait after the budget has refused larger tables, and failedResizeRetry that after an error.
	resizeRetry       = 5 * time.Second
	failedResizeRetry = 5 * time.Minute
	// Tables shrink once they have been so many times too large at two checkups in a row.
	oversize = 4
)

// sizing is the state of a policy's tables. BPF maps cannot change size, so the
// policy is loaded again, in the background, while the present one carries on.
type sizing struct {
	// pending is closed when the load in progress has ended. It is nil without one.
	pending   chan struct{}
	notBefore time.Time
	// filled says that the tables have been full, so that some folios may be untracked.
	filled, oversized bool
	// refused is why they could not grow.
	refused string
}

func demandOf(record portable.Record) (demand, error) {
	if record.StandsAside() {
		return demand{record.TablePages, 0, 1}, nil
	}
	cached, err := cgroup.CachedBytes(record.Cgroup)
	return demand{record.TablePages, cached / pageSize, engine.TablePages(cgroup.Limit(record.Cgroup), record.MaxPages)}, err
}

// growTables starts on larger tables in good time before the cache fills these.
func (a *attachment) growTables(memory reading) {
	size, used := a.record.TablePages, a.policy.Counters().TrackedPages
	if a.record.CarriesOn { // A large folio takes one entry.
		used = a.policy.folios
	}
	a.sizing.filled = a.sizing.filled || used >= size
	if used < size*2/3 || size >= memory.ceiling || a.record.StandsAside() {
		a.sizing.refused = ""
	} else if size < a.policy.mostPages {
		a.startResize()
	}
}

// shrinkTables gives the budget back what a cache that has shrunk no longer needs.
func (a *attachment) shrinkTables() {
	d, err := demandOf(a.record)
	before := a.sizing.oversized
	if a.sizing.oversized = err == nil && d.size >= oversize*d.wanted(); before && a.sizing.oversized {
		a.startResize()
	}
}

func (a *attachment) startResize() {
	if a.sizing.pending == nil && time.Now().After(a.sizing.notBefore) {
		a.sizing.pending = make(chan struct{})
		go a.resize(a.policy, a.record, a.policy.Counters().TrackedPages, a.sizing.pending)
	}
}

func (a *attachment) resize(old *policy, record portable.Record, tracked uint64, done chan struct{}) {
	defer close(done)
	var next *build
	var err error
	spent := cpuTimeOf(func() { next, err = a.buildResized(old, record, tracked) })
	defer next.close()
	defer a.host.tidySoon()

	a.enter()
	defer a.leave()
	defer a.recordMemory()
	if a.policy != old {
		return
	}
	if err == nil && next != nil {
		spent += cpuTimeOf(func() { err = a.install(next, old) })
	}
	a.quota.spend(spent)
	a.sizing.pending = nil
	switch {
	case errors.Is(err, errOverBudget):
		a.sizing.refused, a.sizing.notBefore = engine.ReasonBudget, time.Now().Add(resizeRetry)
	case err != nil:
		a.sizing.refused = "the policy tracks only part of the cache, since its tables could not grow: " + err.Error()
		a.sizing.notBefore = time.Now().Add(failedResizeRetry)
	case next == nil:
		a.sizing.notBefore = time.Now().Add(resizeRetry)
	default:
		a.attend()
	}
}

var errOverBudget = errors.New("over budget")

// buildResized returns nil if the tables are right after all.
func (a *attachment) buildResized(old *policy, record portable.Record, tracked uint64) (*build, error) {
	d, err := demandOf(record)
	if err != nil {
		return nil, err
	}
	d.cached = max(d.cached, tracked) // The kernel's figure can lag.
	shrinks := d.size >= oversize*d.wanted()
	if !shrinks && d.wanted() <= d.size {
		return nil, nil
	}
	present, err := portable.Store.Dir(a.id)
	if err != nil {
		return nil, err
	}
	next, err := newBuild(record, old.compiled, present)
	if err != nil {
		return nil, err
	}
	size := a.grant(next, d)
	if size < min(d.wanted(), d.size*9/8) {
		return nil, errOverBudget
	}
	// Only this agent's own load is sure to have the same driver, and so the same layout of its state.
	var carried pins.Dir
	if !shrinks && old.compiled != nil && next.canCarryOn() {
		carried = present
	}
	return next, next.load(size, carried)
}

func (a *attachment) grant(b *build, d demand) uint64 {
	a.host.budget.reload()
	return a.host.budget.grant(a, d, b.linked.BytesPerPage())
}

func (a *attachment) recordMemory() {
	var bytes uint64
	if a.policy != nil {
		bytes = a.policy.bytes
	}
	a.host.budget.record(a, bytes)
}
