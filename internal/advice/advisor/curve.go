package advisor

import (
	"cmp"
	"errors"
	"slices"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

const (
	// The curves take many more simulations than the ranking, and so a smaller sample.
	curveRequests = 500_000
	minCurvePages = 1024
	bisections    = 6
)

// Size is a policy with so much memory.
type Size struct {
	Policy string `json:"policy"`
	Pages  uint64 `json:"pages"`
	// LimitBytes adds the container's other memory to the pages.
	LimitBytes uint64 `json:"limit_bytes"`
}

// Point is one size on a policy's miss-ratio curve.
type Point struct {
	Pages      uint64  `json:"pages"`
	LimitBytes uint64  `json:"limit_bytes"`
	MissRatio  float64 `json:"miss_ratio"`
	ReadBytes  uint64  `json:"read_bytes"`
}

// sizes lie around today's, or around the pages that were used if those are fewer.
func (a *advisor) sizes() (sizes []uint64) {
	middle := max(min(a.pages, uint64(a.trace.Pages)*a.sample), 1)
	for _, eighths := range []uint64{1, 2, 4, 6, 8, 12, 16, 32} {
		sizes = append(sizes, min(max(middle*eighths/8, 1), maxPages))
	}
	return slices.Compact(sizes)
}

type curves struct {
	*advisor
	thin       *trace.Trace
	thinWarmup int
}

func (a *advisor) newCurves() curves {
	thin, warmup := a.thinned(curveRequests, minCurvePages)
	return curves{a, thin, warmup}
}

func (c curves) point(name string, pages uint64) (Point, error) {
	var policy *bpf.Policy
	if name != simulator.OptimalName {
		policy = c.Policies[slices.IndexFunc(c.Policies, func(p *bpf.Policy) bool { return p.Name == name })]
	}
	r, err := c.simulate(policy, c.thin, c.thinWarmup, pages)
	misses := c.misses(r.Requests-r.Hits, c.thin.Sample())
	return Point{
		Pages: pages, LimitBytes: c.limitFor(pages), ReadBytes: c.bytes(misses),
		// Against all reads, as in the ranking
		MissRatio: min(1, float64(misses)/float64(max(c.reads, 1))),
	}, err
}

func (c curves) draw(rows []Row, sizes []uint64) error {
	errs := make([]error, len(rows)*len(sizes))
	for i := range rows {
		if !rows[i].IsAuto() {
			rows[i].Curve = make([]Point, len(sizes))
		}
	}
	inParallel(len(errs), func(i int) {
		if row, size := &rows[i/len(sizes)], i%len(sizes); row.Curve != nil {
			row.Curve[size], errs[i] = c.point(row.Policy, sizes[size])
		}
	})
	return errors.Join(errs...)
}

// smallest takes the policy that first gets down to the reads, and searches between its two sizes.
// It stays on the curve: a container that never hits would otherwise be told that it needs no memory.
func (c curves) smallest(rows []Row, reads uint64) (*Size, error) {
	rows = slices.DeleteFunc(slices.Clone(rows), func(row Row) bool { return !row.isChoice() })
	low := rows[0].Curve[0].Pages
	for size, high := range rows[0].Curve {
		best := slices.MinFunc(rows, func(a, b Row) int { return cmp.Compare(a.Curve[size].ReadBytes, b.Curve[size].ReadBytes) })
		if best.Curve[size].ReadBytes > reads {
			low = high.Pages
			continue
		}
		for step := 0; step < bisections && high.Pages-low > 1; step++ {
			middle, err := c.point(best.Policy, (low+high.Pages)/2)
			if err != nil {
				return nil, err
			}
			if middle.ReadBytes <= reads {
				high = middle
			} else {
				low = middle.Pages
			}
		}
		return &Size{best.Policy, high.Pages, high.LimitBytes}, nil
	}
	return nil, nil
}
