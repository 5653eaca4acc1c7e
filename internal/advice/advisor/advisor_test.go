//go:build privileged

package advisor

import (
	"bytes"
	"encoding/xml"
	"errors"
	"image/png"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/recording"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

const (
	pageBytes = 4096
	// other is the memory of a container that is not cache.
	other = 1 << 20
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func catalogue(t *testing.T, names ...string) (all []*bpf.Policy) {
	for _, name := range names {
		policy, err := policies.Lookup(name)
		must(t, err)
		all = append(all, policy)
	}
	return all
}

// A container reads through a FIFO cache, and is recorded.
type container struct {
	pages, reads int
	page         func(i int) int
	// sample keeps the pages whose numbers it divides.
	sample int
	// readAhead brings in a page that is never used with each miss.
	readAhead bool
	// foreign says which pages are in a file on a file system that the portable engine leaves alone.
	foreign func(page int) bool
	gauge   func(*recording.Gauge)
}

func loop(pages int) func(int) int { return func(i int) int { return i % pages } }

func uniform(pages int) func(int) int {
	random := rand.New(rand.NewPCG(1, 2))
	return func(int) int { return random.IntN(pages) }
}

func (c container) record(t *testing.T) *trace.Trace {
	var file bytes.Buffer
	c.sample = max(c.sample, 1)
	w, err := recording.NewWriter(&file, recording.Header{Sample: uint64(c.sample), PageBytes: pageBytes})
	must(t, err)
	insertedAt, inserts := map[int]int{}, 0
	for i := range c.reads {
		page := c.page(i)
		at, seen := insertedAt[page]
		missed := !seen || inserts-at >= c.pages
		if missed {
			inserts++
			insertedAt[page] = inserts
		}
		if page%c.sample != 0 {
			continue
		}
		file := uint64(1)
		if c.foreign != nil && c.foreign(page) {
			file = 3
			w.Foreign(file)
		}
		if missed {
			w.Page(recording.Insert, 0, file, uint32(page))
		}
		if missed && c.readAhead {
			w.Page(recording.Insert, 0, 2, uint32(page))
		}
		w.Page(recording.Read, 0, file, uint32(page))
	}
	cached := uint64(min(inserts, c.pages)) * pageBytes
	g := recording.Gauge{Limit: uint64(c.pages)*pageBytes + other, Used: cached + other, Cached: cached}
	if c.gauge != nil {
		c.gauge(&g)
	}
	w.Measure(g)
	must(t, w.Close())
	recorded, err := trace.Read(&file, trace.Options{})
	must(t, err)
	return recorded
}

func advise(t *testing.T, tr *trace.Trace, pages uint64) Advice {
	t.Helper()
	advice, err := Advise(tr, Options{Policies: catalogue(t, "fifo", "lru", "mru", "noop"), Pages: pages})
	must(t, err)
	return advice
}

func (a Advice) row(policy string) Row {
	return a.Rows[slices.IndexFunc(a.Rows, func(r Row) bool { return r.Policy == policy })]
}

func near(t *testing.T, what string, got uint64, want float64) {
	t.Helper()
	if float64(got) < 0.93*want || float64(got) > 1.07*want {
		t.Errorf("%s is %d, want about %.0f", what, got, want)
	}
}

func TestALoop(t *testing.T) {
	const looped, cached, counted = 10_000, 7000, 5
	for _, sample := range []int{1, 4} {
		advice := advise(t, container{pages: cached, reads: 2 * counted * looped, page: loop(looped), sample: sample}.record(t), 0)
		best := advice.Rows[0]
		if best.Annotation != "cachebpf.policy=mru" || len(best.Notes) > 0 || advice.LimitBytes != cached*pageBytes+other {
			t.Errorf("got %+v for a limit of %d", best, advice.LimitBytes)
		}
		near(t, "the smallest cache", best.Smallest.Pages, cached/8)
		near(t, "what was read", advice.row("none").ReadBytes, counted*looped*pageBytes)
		near(t, "mru's reads", best.ReadBytes, counted*(looped-cached)*pageBytes)
		for _, point := range best.Curve[:5] {
			near(t, "mru's miss ratio in thousandths", uint64(1000*point.MissRatio), 1000*(1-float64(point.Pages)/looped))
		}
		if slices.ContainsFunc(advice.Rows, func(r Row) bool { return r.Policy == "noop" || r.ReadBytes < advice.row("optimal").ReadBytes }) {
			t.Errorf("got %+v", advice.Rows)
		}
	}
}

func TestNoSavingIsPromisedWhereTheEngineCannotAct(t *testing.T) {
	const looped, cached, counted = 10_000, 7000, 5
	adviseFor := func(portable bool, foreign func(int) bool) Advice {
		tr := container{pages: cached, reads: 2 * counted * looped, page: loop(looped), foreign: foreign}.record(t)
		advice, err := Advise(tr, Options{Policies: catalogue(t, "lru", "mru"), Portable: portable})
		must(t, err)
		return advice
	}
	all, half := func(int) bool { return true }, func(page int) bool { return page%2 == 0 }
	none := adviseFor(true, all)
	if best := none.Rows[0]; best.Policy != "none" || best.Smallest != nil || !slices.ContainsFunc(best.Notes, func(n Note) bool { return n.Kind == "file-system" }) {
		t.Errorf("got %+v", best)
	}
	near(t, "mru's reads of foreign files", none.row("mru").ReadBytes, counted*looped*pageBytes)
	near(t, "with half of them foreign", adviseFor(true, half).row("mru").ReadBytes, counted*(looped+looped-cached)/2*pageBytes)
	near(t, "on the kernel engine", adviseFor(false, all).row("mru").ReadBytes, counted*(looped-cached)*pageBytes)
}

func TestHeadroomIsTakenFromPoliciesOnly(t *testing.T) {
	const looped, cached, headroom = 10_000, 7000, 1000
	tr := container{pages: cached, reads: 10 * looped, page: loop(looped)}.record(t)
	advice, err := Advise(tr, Options{Policies: catalogue(t, "lru", "mru"), Headroom: func(uint64) uint64 { return headroom * pageBytes }})
	must(t, err)
	near(t, "mru's reads", advice.row("mru").ReadBytes, 5*(looped-cached+headroom)*pageBytes)
	near(t, "the fewest reads", advice.row("optimal").ReadBytes, 5*(looped-cached)*pageBytes)
}

// One page has most of the hits, so a sample has far too many of them or far too few.
func TestALongTraceIsRankedByItsMisses(t *testing.T) {
	const requests, pages, cached = 2 * rankRequests, 40_000, 10_000
	page := uniform(pages)
	tr := tracetest.Generate(requests, func(i int) int { return i % 2 * page(i) })
	advice, err := Advise(tr, Options{Policies: catalogue(t, "lru"), Pages: cached})
	must(t, err)
	const misses = requests / 2 * (1 - float64(cached)/pages)
	lru := advice.row("lru")
	near(t, "lru's reads", lru.ReadBytes, misses*pageBytes)
	near(t, "lru's hits", lru.Hits, requests-misses)
}

func TestThePredictionHasTheRecordedReadAhead(t *testing.T) {
	advice := advise(t, container{pages: 2000, reads: 40_000, page: uniform(8000), readAhead: true}.record(t), 0)
	near(t, "what was read", advice.Baseline.ReadBytes, 2*0.75*20_000*pageBytes)
	near(t, "fifo's reads", advice.row("fifo").ReadBytes, float64(advice.Baseline.ReadBytes))
}

func TestTheSmallestLimit(t *testing.T) {
	// Half the reads miss whatever the policy, and FIFO needs room for those too.
	const hot = 2000
	page := func(i int) int { return max(i/2%hot, i%2*(hot+i)) }
	tr := container{pages: 4 * hot, reads: 100 * hot, page: page}.record(t)
	advice, err := Advise(tr, Options{Policies: catalogue(t, "lru")})
	must(t, err)
	smallest := advice.Rows[0].Smallest
	if near(t, "the smallest cache", smallest.Pages, 2*hot); smallest.Policy != "lru" || smallest.LimitBytes != smallest.Pages*pageBytes+other {
		t.Errorf("got %+v", smallest)
	}
}

func TestNotes(t *testing.T) {
	scan := func(change func(*recording.Gauge)) container {
		return container{pages: 1000, reads: 20_000, page: loop(2000), gauge: change}
	}
	for name, c := range map[string]struct {
		container
		kind, policy string
	}{
		"it fits":       {container{pages: 1000, reads: 20_000, page: loop(500)}, "fits", "none"},
		"random reads":  {container{pages: 1000, reads: 40_000, page: uniform(4000)}, "no-gain", "none"},
		"idle":          {container{pages: 1000}, "too-short", "none"},
		"few reads":     {container{pages: 100, reads: 1000, page: loop(150)}, "too-short", "none"},
		"still filling": {container{pages: 10_000, reads: 5000, page: loop(20_000)}, "too-short", "none"},
		"mapped":        {scan(func(g *recording.Gauge) { g.Mapped = g.Cached / 2 }), "mmap", "mru"},
		"no limit":      {scan(func(g *recording.Gauge) { g.Limit = 0 }), "no-limit", "mru"},
		"lost events":   {scan(func(g *recording.Gauge) { g.Lost = 5000 }), "lost", "mru"},
	} {
		t.Run(name, func(t *testing.T) {
			if best := advise(t, c.record(t), 0).Rows[0]; best.Policy != c.policy || len(best.Notes) != 1 || best.Notes[0].Kind != c.kind {
				t.Errorf("got %s with %+v", best.Policy, best.Notes)
			}
		})
	}
}

func TestATextTrace(t *testing.T) {
	tr := tracetest.Generate(20_000, func(i int) int { return i % 2000 })
	if _, err := Advise(tr, Options{Policies: catalogue(t, "lru")}); !errors.Is(err, ErrNoSize) {
		t.Errorf("with no size, got %v", err)
	}
	advice := advise(t, tr, 1000)
	if advice.Rows[0].Policy != "mru" || advice.Baseline.Policy != "lru" || advice.Baseline.Measured {
		t.Errorf("got %+v", advice)
	}

	var svg, raster bytes.Buffer
	must(t, errors.Join(advice.Plot(&svg, "svg"), advice.Plot(&raster, "png")))
	var drawing struct {
		Labels []string `xml:"g>text"`
	}
	must(t, xml.Unmarshal(svg.Bytes(), &drawing))
	if _, err := png.Decode(&raster); err != nil || !slices.Contains(drawing.Labels, "mru") {
		t.Errorf("the PNG gives %v, and the SVG has the labels %q", err, drawing.Labels)
	}
}
