// Package tracetest makes traces for tests.
package tracetest

import (
	"math/rand/v2"
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

// Generate asks page for each request, in order.
func Generate(requests int, page func(i int) int) *trace.Trace {
	tr := &trace.Trace{Requests: make([]uint32, requests)}
	for i := range tr.Requests {
		tr.Requests[i] = uint32(page(i))
	}
	tr.Pages = int(slices.Max(tr.Requests)) + 1
	return tr
}

// Mixed has a skewed part and a loop, so that the policies come out far apart
// in a cache of 3,000 to 4,000 pages.
func Mixed(seed uint64) *trace.Trace {
	const requests, skewed, looped = 30_000, 12_000, 3_000
	zipf := rand.NewZipf(rand.New(rand.NewPCG(seed, 2)), 1.05, 20, skewed-1)
	return Generate(requests, func(i int) int {
		if i%3 == 0 {
			return skewed + i/3%looped
		}
		return int(zipf.Uint64())
	})
}
