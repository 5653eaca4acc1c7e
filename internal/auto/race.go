package auto

import (
	"math"
	"math/bits"
	"slices"
	"strconv"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
)

const (
	// reclaimBatch is the pages that the kernel evicts at a time.
	reclaimBatch = 32
	// The lanes are reviewed after this share of a turnover. One that has missed behindBy times as much as the real cache is behind.
	reviewShare, behindBy = 0.5, 1.5
	// A miniature and its policy's real cache may differ by this factor. Beyond it, the miniature has had good luck.
	trust = 0.85
	// A cache thrashes from the first miss ratio on. From the second, the workload is a stream or a plain loop.
	thrashing, plainLoop = 0.85, 0.92
)

// A lane is one policy's miniature cache. One that has dropped out has none.
type lane struct {
	policy *bpf.Policy
	cache  *simulator.Cache
	// misses count since the last review.
	misses float64
}

// A race runs the same sample through the kernel's policy and its rivals, and judges them.
type race struct {
	judge
	lanes []*lane
	// reserves have no lane yet. Each takes long to load, and has nothing to add in a stream or a plain loop.
	reserves      []*bpf.Policy
	wantsReserves bool
	// refusal is why they got none when they were last wanted.
	refusal error
	oneIn   uint64
	// reads, and those of them that really missed, count since the last review.
	reads, missed float64
	// thrashingReviews counts those in a row that have found the real cache thrashing.
	thrashingReviews uint
	// dropOut is told of each rival that fails.
	dropOut func(*bpf.Policy, error)
}

// openModel makes a miniature of the kernel's own policy, for a real cache of about so many bytes.
func openModel(model *bpf.Policy, oneIn, cacheBytes, tablePages uint64) (*simulator.Cache, error) {
	params := map[string]string{"evidence": strconv.FormatUint(max(64/oneIn, 1), 10)}
	if model.Name == policies.ClassicLRU {
		params = map[string]string{"ratio": strconv.Itoa(min(max(int(math.Sqrt(float64(10*(cacheBytes>>30)))), 1), 1000))}
	}
	return simulator.OpenMiniature(model, params, tablePages)
}

// newRace has only the model's lane.
func newRace(o Options, oneIn, cacheBytes uint64) (*race, error) {
	model, err := openModel(o.Model, oneIn, cacheBytes, maxPages)
	if err != nil {
		return nil, err
	}
	// No lane has anything stale yet. In a loop's first pass it may hold the start, which it needs to show what it can do.
	return &race{lanes: []*lane{{policy: o.Model, cache: model}}, oneIn: oneIn, dropOut: o.DropOut, thrashingReviews: 2}, nil
}

// enter gives each rival a lane, which starts with some requests in a cache of so many pages.
func (r *race) enter(rivals []*bpf.Policy, warmup []simulator.Request, pages float64) error {
	for _, policy := range rivals {
		cache, err := simulator.OpenMiniature(policy, nil, maxPages)
		if engine.IsFault(err) {
			r.dropOut(policy, err)
			continue
		} else if err != nil {
			return err
		}
		r.lanes = append(r.lanes, &lane{policy: policy, cache: cache})
		r.startOver()
		if _, err := r.replayLane(len(r.lanes)-1, warmup, pages); err != nil {
			return err
		}
	}
	return nil
}

// fit gives a miniature its share of a cache.
func fit(cache *simulator.Cache, pages float64, most, oneIn uint64) {
	cache.Resize(min(max(uint64(pages+0.5), 1), most), max(reclaimBatch/oneIn, 1))
}

func countReads(requests []simulator.Request) (reads float64) {
	for _, request := range requests {
		if trace.Action(request.Action) == trace.Reading {
			reads++
		}
	}
	return reads
}

// replay returns each lane's misses. The kernel's policy has a cache of so many pages, and its rivals of so many.
func (r *race) replay(requests []simulator.Request, kernelPages, rivalPages float64) ([]float64, error) {
	misses, reads := make([]float64, len(r.lanes)), countReads(requests)
	for i := range r.lanes {
		pages := rivalPages
		if i == kernelLane {
			pages = kernelPages
		}
		hits, err := r.replayLane(i, requests, pages)
		if err != nil {
			return nil, err
		}
		misses[i] = reads - hits
	}
	return misses, nil
}

// replayLane returns its hits, or -Inf once it has dropped out.
func (r *race) replayLane(i int, requests []simulator.Request, pages float64) (float64, error) {
	l := r.lanes[i]
	if l.cache == nil {
		return math.Inf(-1), nil
	}
	fit(l.cache, pages, maxPages, r.oneIn)
	hits, err := l.cache.Replay(requests)
	if err == nil && l.cache.InvalidCalls() > 0 {
		err = engine.Faultf("policy %s uses folios or lists that are not its own", l.policy.Name)
	}
	if i != kernelLane && engine.IsFault(err) {
		r.withdraw(i, err)
		return math.Inf(-1), nil
	}
	return float64(hits), err
}

// score takes the misses of a lap, in a cache of so many pages, and reports whether a verdict is due. cached lists the real cache's pages.
func (r *race) score(lap lap, misses []float64, pages float64, cached func() ([]uint32, error)) (due bool, err error) {
	r.reads, r.missed = r.reads+lap.reads, r.missed+lap.missed
	for i, l := range r.lanes {
		l.misses += misses[i]
	}
	if r.missed >= reviewShare*pages {
		err = r.review(cached)
	}
	due = r.hear(period{lap.reads, lap.missed, misses}, pages)
	if due && len(r.reserves) > 0 {
		r.wantsReserves = r.kernelMissRatio() < plainLoop
	}
	return due, err
}

// choose gives the judge's verdict, unless there are reserves to be heard first.
func (r *race) choose(pages, breakEven float64) (evidence, bool) {
	var ranking []int
	for i := range r.lanes[1:] {
		ranking = append(ranking, 1+i)
	}
	order := preferred
	if r.kernelMissRatio() > plainLoop {
		order = forLoops
	}
	slices.SortStableFunc(ranking, func(a, b int) int { return rank(order, r.lanes[a].policy) - rank(order, r.lanes[b].policy) })
	proof, found := r.verdict(pages, breakEven, ranking)
	return proof, found && (!r.wantsReserves || r.refusal != nil || proof.winner == kernelLane)
}

// follow makes a rival the one to beat. If there is none of that name, it takes the kernel's own policy and reports false.
func (r *race) follow(name string) bool {
	r.judge.follow(1 + slices.IndexFunc(r.lanes[1:], func(l *lane) bool { return l.cache != nil && l.policy.Name == name }))
	return r.followed != kernelLane
}

// choice is the Change to a lane, still without evidence.
func (r *race) choice(lane int) Change {
	if lane == kernelLane {
		return Change{}
	}
	return Change{Policy: r.lanes[lane].policy}
}

func (r *race) withdraw(i int, why error) {
	if l := r.lanes[i]; l.cache != nil {
		l.cache.Close()
		l.cache = nil
		r.dropOut(l.policy, why)
	}
}

// review gives the real cache's pages to the lanes whose own make them look worse, or better, than a switch to them would be.
func (r *race) review(cached func() ([]uint32, error)) error {
	pages, err := cached()
	// Pages that are given in a long loop hit only on its next pass, so each wait is twice the last.
	if r.thrashingReviews++; r.missed < thrashing*r.reads {
		r.thrashingReviews = 0
	}
	newLoop := bits.OnesCount(r.thrashingReviews) == 1
	// The followed policy's miniature is then better off than the real cache, and so may any other be.
	lucky := r.followed != kernelLane && r.lanes[r.followed].misses < trust*r.missed
	for i, l := range r.lanes {
		misleads := lucky || l.misses > behindBy*r.missed || newLoop && i != r.followed && l.misses > trust*r.missed
		if l.misses = 0; misleads && i != kernelLane && l.cache != nil && err == nil {
			if err = l.cache.Become(pages); engine.IsFault(err) {
				r.withdraw(i, err)
				err = nil
			}
		}
	}
	r.reads, r.missed = 0, 0
	return err
}

func (r *race) bytes() (bytes uint64) {
	for _, l := range r.lanes {
		if l.cache != nil {
			bytes += l.cache.Bytes()
		}
	}
	return bytes
}

func (r *race) close() {
	for _, l := range r.lanes {
		if l.cache != nil {
			l.cache.Close()
		}
	}
}
