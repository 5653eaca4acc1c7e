// Package tracetest makes traces for tests.
package tracetest

import (
	"math/rand/v2"

	"github.com/cachebpf/cachebpf/internal/trace"
)

// Mixed has a skewed part and a loop, so that the policies come out far apart
// in a cache of 3,000 to 4,000 pages.
func Mixed(seed uint64) *trace.Trace {
	const requests, skewed, looped = 30_000, 12_000, 3_000
	zipf := rand.NewZipf(rand.New(rand.NewPCG(seed, 2)), 1.05, 20, skewed-1)
	tr := &trace.Trace{Pages: skewed + looped}
	for i := range requests {
		if i%3 == 0 {
			tr.Requests = append(tr.Requests, uint32(skewed+i/3%looped))
		} else {
			tr.Requests = append(tr.Requests, uint32(zipf.Uint64()))
		}
	}
	return tr
}
