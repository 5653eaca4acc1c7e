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

// A Pattern gives the page of each request in turn.
type Pattern func(i int) int

// Loop goes through so many pages again and again.
func Loop(pages int) Pattern { return func(i int) int { return i % pages } }

// Skewed draws from so many pages, of which a few are far more popular than the rest.
func Skewed(seed uint64, pages int) Pattern {
	zipf := rand.NewZipf(rand.New(rand.NewPCG(seed, 3)), 1.01, 4, uint64(pages-1))
	return func(int) int { return int(zipf.Uint64()) }
}

// Drifting draws from a window of so many pages, which moves on by one for every few requests.
func Drifting(seed uint64, window, requestsPerPage int) Pattern {
	random := rand.New(rand.NewPCG(seed, 4))
	return func(i int) int { return i/requestsPerPage + random.IntN(window) }
}

// From moves the pattern's pages up by so many.
func (p Pattern) From(first int) Pattern { return func(i int) int { return first + p(i) } }

// Requests lists the pages of so many.
func (p Pattern) Requests(count int) []uint32 { return Generate(count, p).Requests }
