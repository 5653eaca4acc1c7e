package auto

import "github.com/cachebpf/cachebpf/internal/engine"

// Prices are CPU time, in units of cpu.Unit. They are from the instructions that docs/performance.md counts, of which a unit has 6,000.
const (
	// What Linux itself takes to read a folio in and to evict it, and for each request to the disk
	readFolioPrice, readRequestPrice = 0.85, 2.8
	// lookPrice is that of loading all miniatures, and a policy.
	lookPrice = 120_000
	// A page's first so many re-uses in a while are told to a policy, and its later ones are only counted.
	toldHits = 4
	// clearly is by how many times a saving has to exceed its cost.
	clearly = 1.5
	// leastSaving is the share of the reads that a policy has to save however cheap it is, since the miniatures are not exact.
	leastSaving = 0.02
)

// A price is that of each event.
type price struct{ hotHit, toldHit, miss, request float64 }

// A tariff has what an engine adds to the container's own time, and what a policy takes of the agent's.
type tariff struct{ resting, sampling, watching, policy, inAgent price }

var tariffs = map[string]tariff{
	engine.Portable: {
		resting: price{miss: 0.05}, sampling: price{miss: 0.12}, watching: price{0.065, 0.09, 0.18, 0},
		policy: price{0.065, 0.09, 0.2, 0}, inAgent: price{0, 0.13, 0.4, 0.6},
	},
	engine.Kernel: {
		resting: price{0.01, 0.01, 0.02, 0}, sampling: price{0.02, 0.05, 0.1, 0}, watching: price{0.02, 0.05, 0.1, 0},
		policy: price{0.02, 0.1, 0.35, 0},
	},
}

// aside is the price while no policy is in force.
func (t tariff) aside(attention engine.Attention) price {
	switch attention {
	case engine.Resting:
		return t.resting
	case engine.Sampling:
		return t.sampling
	default:
		return t.watching
	}
}

// of returns the units that the events of a span take.
func (p price) of(s span) float64 {
	told := min(s.hits, toldHits*s.misses)
	return ((s.hits-told)*p.hotHit+told*p.toldHit+s.misses*p.miss)/max(s.folioPages, 1) + s.requests*p.request
}

// policyCost foretells the seconds that a policy would cost in a span, if it saved a share of the reads.
func (h Host) policyCost(s span, share float64) float64 {
	t, weight := tariffs[h.Engine], s.weight()
	now := t.policy.of(s) + weight*t.inAgent.of(s)
	spared := s.read/max(s.folioPages, 1)*(t.policy.miss-t.policy.toldHit+weight*(t.inAgent.miss-t.inAgent.toldHit)) + s.requests*weight*t.inAgent.request
	return (now - share*spared) * h.Unit.Seconds()
}

// breakEven is the share of the reads that a policy has to save, to win clearly more time than it costs. It can exceed 1.
func (h Host) breakEven(s span) float64 {
	withNone, withAll := clearly*h.policyCost(s, 0), clearly*h.policyCost(s, 1)
	return max(withNone/max(s.held+withNone-withAll, 1e-12), leastSaving)
}
