package simulator

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

func drawTrace(t *rapid.T, pages, requests int) *trace.Trace {
	return &trace.Trace{
		Requests: rapid.SliceOfN(rapid.Uint32Range(0, uint32(pages-1)), requests/4, requests).Draw(t, "requests"),
		Pages:    pages,
	}
}

// bestHits tries every choice of victim.
func bestHits(requests, cache []uint32, pages int) uint64 {
	switch {
	case len(requests) == 0:
		return 0
	case slices.Contains(cache, requests[0]):
		return 1 + bestHits(requests[1:], cache, pages)
	case len(cache) < pages:
		return bestHits(requests[1:], append(slices.Clone(cache), requests[0]), pages)
	}
	var best uint64
	for victim := range cache {
		next := slices.Clone(cache)
		next[victim] = requests[0]
		best = max(best, bestHits(requests[1:], next, pages))
	}
	return best
}

func TestOptimalMatchesExhaustiveSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tr := drawTrace(t, 6, 18)
		pages := rapid.IntRange(1, 3).Draw(t, "pages")
		if got, want := Optimal(tr, Config{Pages: uint64(pages)}).Hits, bestHits(tr.Requests, nil, pages); got != want {
			t.Fatalf("got %d hits, want %d", got, want)
		}
	})
}
