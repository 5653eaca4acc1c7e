package portable

import (
	"errors"
	"time"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// firstTable is the cache, in bytes, that an idle cgroup's tables are for. With it an attachment takes under 1 MiB.
	// Any later ones are for leastTable or more.
	firstTable, leastTable = 4 << 20, 32 << 20
	// readDuringLoad is the bytes that a fast reader may add while other tables are loaded.
	readDuringLoad = 256 << 20
	// resizeRetry is the wait after the budget has refused larger tables, or their load has failed.
	resizeRetry = 5 * time.Second
	// Tables shrink once they have been so many times too large for a checkup's interval.
	oversize = 4
)

// demand is what the size of a policy's tables depends on, in pages of cache.
type demand struct {
	// size is that of the tables now, or 0, and ceiling the most that the cgroup can cache.
	size, cached, ceiling uint64
	// ruled says that the cache must not reach its ceiling between two sizes: no rule holds for a folio that is not tracked.
	ruled bool
}

// wanted leaves the cache much room to grow, since each new size costs a load of the policy.
func (d demand) wanted() uint64 {
	if d.size == 0 && d.cached < page.Count(firstTable)/2 {
		return min(page.Count(firstTable), d.ceiling)
	}
	wanted := max(3*d.cached, page.Count(leastTable))
	if d.cached >= d.size/2 {
		wanted = max(wanted, 2*d.size)
	}
	if wanted >= d.ceiling/2 || d.ruled && wanted+page.Count(readDuringLoad) >= d.ceiling {
		return d.ceiling
	}
	return wanted
}

func (d demand) shrinks() bool { return d.size >= oversize*d.wanted() }

// within returns the size to take if the budget has so many pages left. Beyond what
// the cache needs now it takes at most half of them. It is never under the first size.
func (d demand) within(affordable uint64) uint64 {
	modest := max(d.cached*5/4, (affordable+d.size)/2)
	return min(d.wanted(), max(min(modest, affordable), page.Count(firstTable)))
}

func (a *attachment) mostPages() uint64 { return engine.TablePages(cgroup.Unlimited, a.spec.MaxPages) }

func (a *attachment) demand(size uint64) (demand, error) {
	cached, err := cgroup.CachedBytes(a.spec.Cgroup)
	ceiling := engine.TablePages(cgroup.Limit(a.spec.Cgroup), a.spec.MaxPages)
	// The kernel's figure can lag.
	return demand{size, max(cached/page.Size, a.channel.Counters().TrackedPages), ceiling, len(a.spec.Controls.Rules) > 0}, err
}

// sizing is the state of a policy's tables. BPF maps cannot change size, so the
// policy is loaded again, in the background, while the present one carries on.
type sizing struct {
	// short says that they should be larger, and filled that they have been full, so that some folios may be untracked.
	short, filled bool
	// oversizedAt is zero unless they were too large at each check since, of which the last was at checkedAt.
	oversizedAt, checkedAt time.Time
}

// growth says when other tables were last asked for, or failed to come.
type growth struct {
	at time.Time
	// refused is why they could not grow, if so.
	refused string
}

// needsOtherTables asks for larger ones in good time before the cache fills these.
func (a *attachment) needsOtherTables(memory cgroup.Reading) bool {
	if a.policy == nil {
		return false
	}
	s, size, used := &a.sizing, a.state.TablePages, a.channel.Counters().TrackedPages
	// A large folio takes one entry. But the first tables are for an idle cgroup: one read-ahead of small folios would fill them.
	if a.state.CarriesOn && size > page.Count(firstTable) {
		used = a.policy.folios
	}
	s.filled = s.filled || used >= size
	s.short = used >= size*2/3 && size < memory.Ceiling && size < a.mostPages()
	shrinks := !s.oversizedAt.IsZero() && s.checkedAt.Sub(s.oversizedAt) >= engine.CheckupInterval
	last := a.growth.Load()
	return (s.short || shrinks) && time.Since(last.at) > resizeRetry && a.growth.CompareAndSwap(last, &growth{time.Now(), last.refused})
}

// checkOversize looks for tables that a cache which has shrunk no longer needs.
func (a *attachment) checkOversize() {
	if s := &a.sizing; a.state.TablePages > page.Count(leastTable) && time.Since(s.checkedAt) > engine.CheckupInterval/2 {
		s.checkedAt = time.Now()
		if d, err := a.demand(a.state.TablePages); err != nil || !d.shrinks() {
			s.oversizedAt = time.Time{}
		} else if s.oversizedAt.IsZero() {
			s.oversizedAt = s.checkedAt
		}
	}
}

// noteGrowth takes the outcome of a load of other tables that has not come into force.
func (a *attachment) noteGrowth(err error) {
	g := &growth{at: time.Now()}
	if errors.Is(err, budget.ErrUsedUp) {
		g.refused = engine.ReasonBudget
	} else if err != nil {
		g.refused = "the policy tracks only part of the cache, since its tables could not grow: " + err.Error()
	}
	a.growth.Store(g)
}
