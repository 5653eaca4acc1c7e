package simulator

import (
	"math"
	"slices"
	"unsafe"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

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
	// Passive says that the policy leaves eviction to the kernel, which is not simulated.
	Passive bool `json:"-"`
}

// HitPercent is the hit ratio in percent, to two places. A half rounds up, which printing would not ensure.
func (r Result) HitPercent() float64 {
	return math.Round(10000*float64(r.Hits)/float64(max(r.Requests, 1))) / 100
}

// Run replays the trace through the policy. A sampled trace gets its share of the pages.
func Run(policy *bpf.Policy, t *trace.Trace, config Config) (Result, error) {
	result := newResult(policy.Name, t, config)
	config.Pages = sampled(config.Pages, t)
	c, err := load(policy, config, uint64(t.Pages))
	if err != nil {
		return Result{}, err
	}
	defer c.close()
	if t.Recorded != nil {
		for i, name := range t.Recorded.Threads {
			words := &c.replay.Threads[i].Words
			copy(unsafe.Slice((*byte)(unsafe.Pointer(words)), unsafe.Sizeof(*words)), name)
		}
	}
	// With no requests yet, this runs policy_init alone.
	if err := c.run(); err != nil {
		return Result{}, err
	}
	if err := c.request(cachedAtStart(t, config), func(int) trace.Use { return trace.Use{} }); err != nil {
		return Result{}, err
	}
	if err := c.request(t.Requests[:config.Warmup], t.Use); err != nil {
		return Result{}, err
	}
	c.replay.Hits = 0
	err = c.request(t.Requests[config.Warmup:], func(i int) trace.Use { return t.Use(config.Warmup + i) })
	result.Hits, result.FallbackEvictions, result.InvalidCalls = c.replay.Hits, c.replay.FallbackEvictions, c.replay.InvalidCalls
	result.Passive = c.replay.Passive != 0
	return result, err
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

func sampled(pages uint64, t *trace.Trace) uint64 { return max(1, (pages+t.Sample()/2)/t.Sample()) }

// cachedAtStart puts last what is needed first, which a smaller cache is then most likely to keep.
func cachedAtStart(t *trace.Trace, config Config) []uint32 {
	if t.Recorded == nil || config.Warmup == 0 {
		return nil
	}
	pages := slices.Clone(t.Recorded.Cached)
	slices.Reverse(pages)
	return pages
}
