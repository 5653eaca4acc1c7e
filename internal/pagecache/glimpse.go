package pagecache

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

const (
	// A glimpse lasts glimpseTime. The time between two is random, so that no workload keeps in step with them.
	glimpseTime, meanGlimpseGap = 50 * time.Millisecond, 10 * time.Second
	// worthAGlimpse is the CPU time that some cgroup must have used unwatched, so that an idle host has none.
	worthAGlimpse = 250 * time.Millisecond
	// enoughGlimpsed is the CPU time that a rate of hits must rest on. The kernel counts that at each tick.
	enoughGlimpsed = 5 * time.Millisecond
)

// glimpses estimate the hits of the routes that are not watched. Now and then all of
// them are counted for a moment, and each is taken to hit at that rate for all of its CPU time.
type glimpses struct {
	mu     sync.Mutex
	routes map[*Route]*unseen
	// timer is nil while there are no routes.
	timer *time.Timer
}

// unseen is what a cgroup has done while its hits were not counted.
type unseen struct {
	watched bool
	// usedCPU is the cgroup's at the last reading, and owedCPU the part of it whose hits are yet to be estimated.
	usedCPU, owedCPU time.Duration
	// These are of the glimpses since the last estimate.
	glimpsedCPU  time.Duration
	glimpsedHits uint64
}

// advance takes a new reading of the cgroup's CPU time.
func (u *unseen) advance(usedCPU time.Duration) {
	if !u.watched {
		u.owedCPU += max(usedCPU-u.usedCPU, 0)
	}
	u.usedCPU = usedCPU
}

// estimate takes the hits of a glimpse and their CPU time, which is part of what is owed. It returns the hits of all that, once it can tell.
func (u *unseen) estimate(hits uint64, cpu time.Duration) uint64 {
	u.glimpsedCPU, u.glimpsedHits = u.glimpsedCPU+cpu, u.glimpsedHits+hits
	if u.glimpsedCPU < enoughGlimpsed {
		return 0
	}
	all := uint64(float64(u.glimpsedHits) * float64(u.owedCPU) / float64(u.glimpsedCPU))
	u.owedCPU, u.glimpsedCPU, u.glimpsedHits = 0, 0, 0
	return all
}

// read leaves a cgroup that has gone as it was.
func (u *unseen) read(r *Route) {
	if used, err := cgroup.CPUTime(r.cgroup); err == nil {
		u.advance(used)
	}
}

func (g *glimpses) add(r *Route) {
	used, _ := cgroup.CPUTime(r.cgroup) // A cgroup that has gone uses no more.
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.routes == nil {
		g.routes = map[*Route]*unseen{}
	}
	g.routes[r] = &unseen{usedCPU: used}
	if g.timer == nil {
		g.plan(r.probes)
	}
}

func (g *glimpses) remove(r *Route) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.routes, r)
}

func (g *glimpses) noteWatched(r *Route, watched bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if u := g.routes[r]; u != nil {
		u.read(r)
		u.watched = watched
	}
}

// plan needs mu.
func (g *glimpses) plan(p *Probes) {
	g.timer = time.AfterFunc(meanGlimpseGap/2+rand.N(meanGlimpseGap), func() {
		if err := g.glimpseIfWorthIt(p); err != nil {
			logrus.WithError(err).Warn("cannot estimate the hits of idle policies, and will try again")
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.timer = nil; len(g.routes) > 0 {
			g.plan(p)
		}
	})
}

// each calls do, with mu, for each route that is not watched. Any route can come, go or change between two calls.
func (g *glimpses) each(do func(*Route, *unseen)) {
	g.mu.Lock()
	routes := slices.Collect(maps.Keys(g.routes))
	g.mu.Unlock()
	for _, r := range routes {
		g.mu.Lock()
		if u := g.routes[r]; u != nil && !u.watched {
			do(r, u)
		}
		g.mu.Unlock()
	}
}

func (g *glimpses) glimpseIfWorthIt(p *Probes) error {
	worthIt := false
	g.each(func(r *Route, u *unseen) {
		if !worthIt {
			u.read(r)
			worthIt = u.owedCPU >= worthAGlimpse
		}
	})
	if !worthIt {
		return nil
	}
	if err := p.sight.hold(); err != nil {
		return err
	}
	type reading struct {
		at   time.Time
		cpu  time.Duration
		hits uint64
	}
	read := func(r *Route, u *unseen) (reading, error) {
		u.read(r)
		hits, err := p.hitsOf(r.slot)
		return reading{time.Now(), u.usedCPU, hits}, err
	}
	before := map[*Route]reading{}
	g.each(func(r *Route, u *unseen) {
		if first, err := read(r, u); err == nil {
			before[r] = first
		}
	})
	lasted, err := p.glimpse(slices.Collect(maps.Keys(before)))
	go p.sight.release()
	g.each(func(r *Route, u *unseen) {
		first, known := before[r]
		if last, failed := read(r, u); known && failed == nil && err == nil {
			// Among many routes, the two readings are well before and after the glimpse.
			cpu := time.Duration(float64(last.cpu-first.cpu) * float64(lasted) / float64(last.at.Sub(first.at)))
			atomic.AddUint64(&r.channel.shared.UnqueuedHits, u.estimate(last.hits-first.hits, cpu))
		}
	})
	return err
}

// glimpse has the probes count the hits of those routes that are still not watched, and returns for how long.
func (p *Probes) glimpse(routes []*Route) (time.Duration, error) {
	change := func(from, to probesAttention) error {
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, r := range routes {
			if attention := &p.controls.Attention[r.slot]; *attention == uint8(from) {
				*attention = uint8(to)
			}
		}
		return p.publishControls()
	}
	start := time.Now()
	if change(unwatched, glimpsed) == nil {
		time.Sleep(glimpseTime)
	}
	err := change(glimpsed, unwatched)
	return time.Since(start), err
}
