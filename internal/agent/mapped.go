package agent

import "github.com/cachebpf/cachebpf/internal/pagecache"

const (
	// sweepsPerTurnover is how often the use of mapped pages is looked at while the cache turns over once.
	sweepsPerTurnover = 16
	// sweepPace is the mapped pages that are looked at for each one that is inserted, so that a sweep ends well before the next is due.
	sweepPace = 2 * sweepsPerTurnover
	// minSweepInterval is in inserted bytes.
	minSweepInterval = 512 << 10
	// After a turnover in which the sweeps have found next to no use, as in a stream, they are so many times rarer.
	barrenRest = 8
	// mostStuck leaves the policy some victims, which show when that has changed.
	mostStuck = 15.0 / 16
)

// sweeps times those of an attachment's page tables.
type sweeps struct {
	// dueIn is the pages to be inserted before the next.
	dueIn uint64
	// barren counts those in a row that have found next to no use.
	barren int
}

// begin takes the uses that the last sweep found, in a cache of so many pages.
func (s *sweeps) begin(uses, cache uint64) {
	// A reader uses a few pages just after a sweep has passed them for the first time.
	if s.barren++; uses > cache/256 {
		s.barren = 0
	}
	if s.dueIn = max(cache/sweepsPerTurnover, pages(minSweepInterval)); s.barren > sweepsPerTurnover {
		s.dueIn *= barrenRest
	}
}

// sweepMappings shows the policy which mapped pages are in use. Insertions pay for
// that, and only in a cache that is nearly full, so mapped files that fit cost nothing.
func (a *attachment) sweepMappings(memory reading, f flow) error {
	room := memory.room
	if a.controls.Cap.IsSet() {
		room = min(room, less(a.cap.limit, f.tracked))
	}
	if a.route.NoteMappings(); a.record.Passive || f.inserted == 0 || room > f.tracked/2 {
		return nil
	}
	if a.sweeps.dueIn = less(a.sweeps.dueIn, f.inserted); !a.route.Sweeping() {
		if a.sweeps.dueIn > 0 {
			return nil
		}
		a.sweeps.begin(a.route.SweptUses(), f.tracked)
	}
	return a.route.Sweep(sweepPace*f.inserted, a.policy.update, a.unlessClosed)
}

// sweepAll is for a review that ages folios.
func (a *attachment) sweepAll() error {
	a.route.NoteMappings()
	return a.route.Sweep(pagecache.Everything, a.policy.update, a.unlessClosed)
}

// census counts as mapped only the pages that the agent cannot evict for that reason.
func (r *route) census() (census, error) {
	c, err := r.gauge.census()
	stuck, _ := r.Stuck()
	c.mapped = uint64(float64(c.mapped) * min(stuck, mostStuck))
	return c, err
}
