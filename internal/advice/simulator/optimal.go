package simulator

import (
	"container/heap"
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

// OptimalName stands for Belady's algorithm where a policy's name is expected.
const OptimalName = "optimal"

// Optimal runs Belady's algorithm, which admits every miss and
// evicts the page whose next use is furthest away. No policy does better.
func Optimal(t *trace.Trace, config Config) Result {
	result, pages, start := newResult(OptimalName, t, config), SampledPages(config.Pages, t), cachedAtStart(t, config)
	// A cached page is known by the time of its next use. A page that has none
	// only fills a place, so it is enough to count those.
	var (
		used, spent uint64
		future      times
		awaited     = make([]bool, len(start)+len(t.Requests))
	)
	for now, next := range nextUses(start, t) {
		switch request := now - len(start); {
		case request >= 0 && t.Use(request).Action == trace.Dropping:
			continue
		case awaited[now]:
			if request >= config.Warmup {
				result.Hits++
			}
		case used < pages:
			used++
		case spent > 0:
			spent--
		default:
			awaited[heap.Pop(&future).(uint32)] = false
		}
		if next == never {
			spent++
			continue
		}
		awaited[next] = true
		// Hits leave their times behind. Those never reach the top, but take room.
		if uint64(len(future)) > 2*used {
			future.dropUntil(uint32(now))
		}
		heap.Push(&future, next)
	}
	return result
}

// never is free as a time of next use, since no request precedes the first.
const never = 0

// nextUses gives the time of each page's next read, unless it is written or dropped before.
func nextUses(start []uint32, t *trace.Trace) []uint32 {
	next := make([]uint32, len(start)+len(t.Requests))
	upcoming := make([]uint32, t.Pages)
	for request, page := range slices.Backward(t.Requests) {
		now := len(start) + request
		next[now], upcoming[page] = upcoming[page], never
		if t.Use(request).Action == trace.Reading {
			upcoming[page] = uint32(now)
		}
	}
	for now, page := range start {
		next[now] = upcoming[page]
	}
	return next
}

// times is a heap with the latest on top.
type times []uint32

func (h times) Len() int           { return len(h) }
func (h times) Less(i, j int) bool { return h[i] > h[j] }
func (h times) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *times) Push(x any)        { *h = append(*h, x.(uint32)) }

func (h *times) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

func (h *times) dropUntil(now uint32) {
	*h = slices.DeleteFunc(*h, func(t uint32) bool { return t <= now })
	heap.Init(h)
}
