package simulator

import (
	"cmp"
	"math"
	"slices"
	"unsafe"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

// The bounds of a Config.
const (
	MaxPages = 1 << 32
	MaxBatch = 1024 // CACHEBPF_MAX_VICTIMS
)

// Config describes the simulated cache.
type Config struct {
	Pages uint64
	// Batch is how many pages are evicted when the cache is full.
	Batch  uint64
	Params map[string]string
	// Warmup is how many requests only fill the cache. If there are any, the pages
	// that a recording found cached come before them.
	Warmup int
	// Steer, if set, is shown the requests once they are served, with which of them missed. It may name another policy for the rest.
	Steer func([]Request, *Cache) (*bpf.Policy, error)
}

// Result is how one policy did on one trace, counting its reads.
type Result struct {
	Policy   string `json:"policy"`
	Pages    uint64 `json:"pages"`
	Requests uint64 `json:"requests"`
	Hits     uint64 `json:"hits"`
	// FallbackEvictions made room when the policy proposed nothing.
	FallbackEvictions uint64 `json:"fallback_evictions"`
	// InvalidCalls are SDK calls that were refused, such as for a stale handle.
	InvalidCalls uint64 `json:"invalid_calls"`
	// These are auto's: the policy that it followed in the end, and how often it changed course.
	Chosen  string `json:"chosen,omitempty"`
	Changes uint64 `json:"changes,omitempty"`
	// Passive says that the policy leaves eviction to the kernel, which is not simulated.
	Passive bool `json:"-"`
}

// HitPercent is the hit ratio in percent, to two places. A half rounds up, which printing would not ensure.
func (r Result) HitPercent() float64 {
	return math.Round(10000*float64(r.Hits)/float64(max(r.Requests, 1))) / 100
}

// Run replays the trace through the policy. A sampled trace gets its share of the pages.
func Run(policy *bpf.Policy, t *trace.Trace, config Config) (Result, error) {
	r := &run{trace: t, Config: config, result: newResult(policy.Name, t, config)}
	r.Pages = SampledPages(config.Pages, t)
	if err := r.switchTo(policy); err != nil {
		return Result{}, err
	}
	defer func() { r.cache.Close() }()
	if _, err := r.replay(cachedAtStart(t, config), func(int) trace.Use { return trace.Use{} }); err != nil {
		return Result{}, err
	}
	if _, err := r.replay(t.Requests[:config.Warmup], t.Use); err != nil {
		return Result{}, err
	}
	hits, err := r.replay(t.Requests[config.Warmup:], func(i int) trace.Use { return t.Use(config.Warmup + i) })
	r.countFaults()
	r.result.Hits, r.result.Passive = hits, r.cache.replay.Passive != 0
	return r.result, err
}

type run struct {
	Config
	trace  *trace.Trace
	cache  *Cache
	result Result
	// lastUse numbers each page's latest request, of those served so far. Only a run that is steered has it.
	lastUse []uint32
	served  uint32
}

// switchTo loads a policy, which takes over the pages of the one before it, coldest first, and nothing else, as on an engine.
func (r *run) switchTo(policy *bpf.Policy) error {
	next, err := load(policy, bpf.Portable, r.Params, min(r.Pages, uint64(r.trace.Pages)))
	if err != nil {
		return err
	}
	next.Resize(r.Pages, r.Batch)
	if r.trace.Recorded != nil {
		for i, name := range r.trace.Recorded.Threads {
			words := &next.replay.Threads[i].Words
			copy(unsafe.Slice((*byte)(unsafe.Pointer(words)), unsafe.Sizeof(*words)), name)
		}
	}
	if _, err = next.Replay(nil); err == nil && r.cache != nil {
		var pages []uint32
		if pages, err = r.cache.Pages(); err == nil {
			slices.SortFunc(pages, func(a, b uint32) int { return cmp.Compare(r.lastUse[a], r.lastUse[b]) })
			_, err = next.Replay(requestsFor(pages, trace.Writing))
		}
	}
	if err != nil {
		next.Close()
		return err
	}
	if r.cache != nil {
		r.countFaults()
		r.cache.Close()
	}
	r.cache = next
	return nil
}

func (r *run) countFaults() {
	r.result.FallbackEvictions += r.cache.replay.FallbackEvictions
	r.result.InvalidCalls += r.cache.InvalidCalls()
}

// replay serves the pages. use describes each by its index.
func (r *run) replay(pages []uint32, use func(int) trace.Use) (hits uint64, err error) {
	step := len(r.cache.requests)
	if r.Steer != nil {
		step = int(min(r.Pages/4+1, uint64(step)))
	}
	requests := make([]Request, 0, step)
	for done := 0; done < len(pages) && err == nil; done += step {
		requests = requests[:0]
		for i, page := range pages[done:min(len(pages), done+step)] {
			u := use(done + i)
			requests = append(requests, Request{Page: page, Action: uint8(u.Action), Thread: u.Thread})
		}
		var more uint64
		if more, err = r.cache.Replay(requests); err == nil && r.Steer != nil {
			err = r.steer(r.cache.requests[:len(requests)])
		}
		hits += more
	}
	return hits, err
}

func (r *run) steer(requests []Request) error {
	if r.lastUse == nil {
		r.lastUse = make([]uint32, r.trace.Pages)
	}
	for _, request := range requests {
		r.served++
		r.lastUse[request.Page] = r.served
	}
	next, err := r.Steer(requests, r.cache)
	if err != nil || next == nil {
		return err
	}
	return r.switchTo(next)
}

func newResult(policy string, t *trace.Trace, config Config) Result {
	result := Result{Policy: policy, Pages: config.Pages}
	for i := config.Warmup; i < len(t.Requests); i++ {
		if t.Use(i).Action == trace.Reading {
			result.Requests++
		}
	}
	return result
}

// SampledPages is the share of a cache that goes with the trace's sample.
func SampledPages(pages uint64, t *trace.Trace) uint64 {
	return max(1, (pages+t.Sample()/2)/t.Sample())
}

// cachedAtStart puts last what is needed first, which a smaller cache is then most likely to keep.
func cachedAtStart(t *trace.Trace, config Config) []uint32 {
	if t.Recorded == nil || config.Warmup == 0 {
		return nil
	}
	pages := slices.Clone(t.Recorded.Cached)
	slices.Reverse(pages)
	return pages
}
