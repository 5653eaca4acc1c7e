// Package advisor predicts what each policy would read from disk, and says which to use.
package advisor

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/policies"
)

const (
	// batch is what MGLRU has the kernel engine evict at a time.
	batch    = 64
	maxPages = simulator.MaxPages
	// minGain is the least saving that is worth a policy.
	minGain = 0.05
	// standIn is the baseline of a text trace, which has no measured one.
	standIn = "lru"
	// workers bounds the simulated caches that exist at a time.
	workers = 4
	// A longer trace is sampled down to rankRequests, while the cache keeps minRankPages.
	rankRequests = 2_500_000
	minRankPages = 4096
)

// Row is one policy's prediction, or what was really read.
type Row struct {
	// Policy is "none" for the kernel's own.
	Policy   string `json:"policy"`
	Pages    uint64 `json:"pages"`
	Requests uint64 `json:"requests"`
	Hits     uint64 `json:"hits"`
	// ReadBytes makes up for sampling, which Requests and Hits do not.
	ReadBytes uint64 `json:"read_bytes"`
	// ReadRatio compares ReadBytes with the baseline's. It is nil if that read nothing.
	ReadRatio *float64 `json:"read_ratio"`
	Measured  bool     `json:"measured"`
	Curve     []Point  `json:"curve,omitempty"`

	// Only the first row, the recommendation, has what follows.
	Annotation string `json:"annotation,omitempty"`
	Notes      []Note `json:"notes,omitempty"`
	// Smallest is the least memory with which a policy reads no more than the baseline.
	Smallest *Size `json:"smallest,omitempty"`
}

// isChoice is false for the rows that are only there to compare with.
func (r Row) isChoice() bool {
	isModel := r.Policy == policies.MGLRU || r.Policy == policies.ClassicLRU
	return r.Policy != simulator.OptimalName && !isModel && !r.IsAuto()
}

// IsAuto reports whether the row is that of auto, which has no curve: each point would take a race of its own.
func (r Row) IsAuto() bool { return r.Policy == policies.Auto && !r.Measured }

// Advice is a ranking, with the recommendation first.
type Advice struct {
	Rows []Row
	// Baseline is what really happened, or else the prediction for lru.
	Baseline Row
	// LimitBytes is the memory limit that the ranking is for.
	LimitBytes uint64
}

// Options are optional, but for Policies.
type Options struct {
	Policies []*bpf.Policy
	// Auto is what auto chooses among, if it is one of Policies.
	Auto auto.Options
	// Pages replaces the size of the cache that a recording has.
	Pages uint64
	// Headroom gives the bytes under a limit that the engine keeps from a policy. Only recordings have a limit.
	Headroom func(limitBytes uint64) uint64
	// Portable predicts for the portable engine, which leaves some file systems to the kernel.
	Portable bool
	// Progress is told of each finished simulation.
	Progress func(done, total int)
}

type advisor struct {
	Options
	situation
	trace *trace.Trace

	mu          sync.Mutex
	done, total int
}

// Advise replays the trace through each policy, and through Belady's algorithm.
func Advise(t *trace.Trace, o Options) (Advice, error) {
	s, err := observe(t, o.Pages, o.Portable)
	if err != nil {
		return Advice{}, err
	}
	if o.Portable {
		t = t.WithoutForeignReads()
	}
	a := &advisor{Options: o, situation: s, trace: t}
	a.Policies = append(slices.Clone(o.Policies), nil)
	sizes := a.sizes()
	a.total = len(a.Policies)*(1+len(sizes)) + bisections

	rows, notes, err := a.rank()
	if err != nil {
		return Advice{}, err
	}
	advice := Advice{Baseline: a.baseline(rows), LimitBytes: a.limitFor(a.pages)}
	curves := a.newCurves()
	if err := curves.draw(rows, sizes); err != nil {
		return Advice{}, err
	}
	// What the kernel would read of foreign files under another limit is not simulated.
	var smallest *Size
	if !a.muchForeign() {
		if smallest, err = curves.smallest(rows, advice.Baseline.ReadBytes); err != nil {
			return Advice{}, err
		}
	}

	best := rows[slices.IndexFunc(rows, Row.isChoice)]
	gains := float64(best.ReadBytes) < (1-minGain)*float64(advice.Baseline.ReadBytes)
	verdicts, doubtful := a.judge(advice.Baseline, gains)
	if advice.Baseline.Measured {
		rows = append(rows, advice.Baseline)
		if !gains || doubtful {
			best = advice.Baseline
		}
	}
	isBest := func(r Row) bool { return r.Policy == best.Policy && r.Measured == best.Measured }
	best.Annotation, best.Notes, best.Smallest = inject.KeyPolicy+"="+best.Policy, slices.Concat(verdicts, notes), smallest
	advice.Rows = append([]Row{best}, slices.DeleteFunc(byReads(rows), isBest)...)
	for i, row := range advice.Rows {
		if advice.Baseline.ReadBytes > 0 {
			advice.Rows[i].ReadRatio = new(float64(row.ReadBytes) / float64(advice.Baseline.ReadBytes))
		}
	}
	return advice, nil
}

func byReads(rows []Row) []Row {
	slices.SortStableFunc(rows, func(a, b Row) int { return cmp.Compare(a.ReadBytes, b.ReadBytes) })
	return rows
}

func (a *advisor) baseline(rows []Row) Row {
	if !a.measured {
		return rows[slices.IndexFunc(rows, func(r Row) bool { return r.Policy == standIn })]
	}
	return Row{
		Policy: cmp.Or(a.trace.Recorded.Policy, inject.NoPolicy), Pages: a.pages, Measured: true,
		Requests: a.reads, Hits: a.reads - a.missed, ReadBytes: (a.missed + a.unused) * a.sample * a.pageBytes,
	}
}

// rank leaves out, with a note, a policy that fails, and silently one that leaves eviction to the kernel.
func (a *advisor) rank() (rows []Row, notes []Note, err error) {
	results, errs := make([]simulator.Result, len(a.Policies)), make([]error, len(a.Policies))
	thin, warmup := a.thinned(rankRequests, minRankPages)
	inParallel(len(a.Policies), func(i int) { results[i], errs[i] = a.simulate(a.Policies[i], thin, warmup, a.pages) })
	for i, r := range results {
		switch policy := a.Policies[i]; {
		case errs[i] != nil && policy.Name == standIn:
			return nil, nil, errs[i]
		case errs[i] != nil:
			notes = append(notes, Note{"skipped", fmt.Sprintf("%s was left out: %v.", policy.Name, errs[i])})
		case !r.Passive:
			// Whether a sample has the hottest pages changes its hits, but not its misses.
			misses := min(a.reads, a.misses(r.Requests-r.Hits, thin.Sample()))
			rows = append(rows, Row{Policy: r.Policy, Pages: r.Pages, Requests: a.reads, Hits: a.reads - misses, ReadBytes: a.bytes(misses)})
		}
	}
	if !slices.ContainsFunc(rows, func(r Row) bool { return r.Policy == standIn }) {
		return nil, nil, errors.New("the policies to compare must include " + standIn)
	}
	return byReads(rows), notes, nil
}

// thinned samples the trace down to so many requests, as far as that leaves the cache so many pages.
func (a *advisor) thinned(requests, pages uint64) (thin *trace.Trace, warmup int) {
	return a.trace.Thin(min((uint64(len(a.trace.Requests))+requests-1)/requests, a.pages/a.sample/pages), a.warmup)
}

// simulate takes a nil policy for Belady's algorithm.
func (a *advisor) simulate(policy *bpf.Policy, t *trace.Trace, warmup int, pages uint64) (simulator.Result, error) {
	defer a.advance()
	config := simulator.Config{Pages: pages, Batch: batch, Warmup: warmup}
	if policy == nil {
		return simulator.Optimal(t, config), nil
	}
	if a.Headroom != nil && a.trace.Recorded != nil {
		config.Pages -= min(a.Headroom(a.limitFor(pages))/a.pageBytes, pages-1)
	}
	return auto.Run(policy, a.Auto, t, config)
}

func (a *advisor) advance() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.done++; a.Progress != nil {
		a.Progress(a.done, a.total)
	}
}

func inParallel(count int, do func(i int)) {
	var running sync.WaitGroup
	slots := make(chan struct{}, min(runtime.GOMAXPROCS(0), workers))
	for i := range count {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			do(i)
		})
	}
	running.Wait()
}
