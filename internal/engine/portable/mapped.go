package portable

import (
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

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
	if s.dueIn = max(cache/sweepsPerTurnover, page.Count(minSweepInterval)); s.barren > sweepsPerTurnover {
		s.dueIn *= barrenRest
	}
}

// sweepMappings shows the policy which mapped pages are in use. Insertions pay for
// that, and only in a cache that is nearly full, so mapped files that fit cost nothing.
func (a *attachment) sweepMappings(f headroom.Flow) error {
	room := a.headroom.Room
	if a.spec.Controls.Cap.IsSet() {
		room = min(room, page.Less(a.cap.limit, f.Tracked))
	}
	if a.route.NoteMappings(); a.state.Passive || f.Inserted == 0 || room > f.Tracked/2 {
		return nil
	}
	if a.sweeps.dueIn = page.Less(a.sweeps.dueIn, f.Inserted); !a.route.Sweeping() {
		if a.sweeps.dueIn > 0 {
			return nil
		}
		a.sweeps.begin(a.route.SweptUses(), f.Tracked)
	}
	return a.route.Sweep(sweepPace*f.Inserted, a.policy.update, a.atDisk)
}

// lookout is a headroom.Lookout.
type lookout struct {
	*pagecache.Route
	gauge *cgroup.Gauge
}

// Census counts as mapped only the pages that the agent cannot evict for that reason.
func (l lookout) Census() (cgroup.Census, error) {
	c, err := l.gauge.Census()
	stuck, _ := l.Stuck()
	c.Mapped = uint64(float64(c.Mapped) * min(stuck, mostStuck))
	return c, err
}

func (lookout) HostRoom() uint64 { return engine.HostRoom() / page.Size }
