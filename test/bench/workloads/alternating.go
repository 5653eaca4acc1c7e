package workloads

import (
	"math/rand/v2"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// A phase gives the page of its next read, in a part of the file that is its own.
type phase func() uint32

// alternating reads single pages in phases that each favour another policy: a loop, skewed
// reads and a drifting set. A phase has so many reads for each page of the cache.
func alternating(name string, readsPerPage, cycles, scale int) Job {
	const alpha, readsPerDrift = 0.9, 5
	cache := 2048 * scale
	length := readsPerPage * cache
	looped, skewed, window := cache*3/2, 8*cache, cache*3/4
	return Job{Name: name, prepare: func(j *Job, dir string) (generator, error) {
		j.Limit, j.LimitsCache = int64(cache)*PageSize, true
		popular := newZipf(skewed, alpha)
		return func(random *rand.Rand) (warm, measured []op.Op) {
			var inLoop, drifted int
			places := random.Perm(skewed)
			skew := phase(func() uint32 { return uint32(looped + places[popular.draw(random)]) })
			loop := phase(func() uint32 { inLoop++; return uint32(inLoop % looped) })
			drift := phase(func() uint32 {
				drifted++
				return uint32(looped + skewed + drifted/readsPerDrift + random.IntN(window))
			})
			for range cycles {
				measured = skew.appendReads(drift.appendReads(loop.appendReads(measured, length), length), length)
			}
			return skew.appendReads(nil, 8*cache), measured
		}, fillFile(j, dir, int64(looped+skewed+cycles*length/readsPerDrift+window)*PageSize)
	}}
}

func (p phase) appendReads(ops []op.Op, count int) []op.Op {
	for range count {
		ops = append(ops, op.Op{Kind: op.Get, Record: p()})
	}
	return ops
}
