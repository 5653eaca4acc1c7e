package auto

import (
	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/page"
)

// maxDoubledPages bounds the miniature for twice the memory, which can be many times the cache.
const maxDoubledPages = 16 * maxPages

// A resized is a miniature of the kernel's own policy under another memory limit.
type resized struct {
	cache *simulator.Cache
	// factor multiplies the limit.
	factor     float64
	tablePages uint64
	// total is the field of the estimate that its reads add up in.
	total **uint64
}

// pagesUnder returns what is left of the sample's cache once the limit is multiplied. Other memory stays as it is.
func pagesUnder(factor, pages float64, memory Memory, oneIn uint64) float64 {
	return max(pages+(factor-1)*float64(memory.Cached+memory.Room+memory.Other)/float64(oneIn), 1)
}

func (r *resized) open(model *bpf.Policy, memory Memory, oneIn uint64) (err error) {
	// The cache may grow to maxPages before the sample starts again.
	pages := uint64(pagesUnder(r.factor, maxPages, memory, oneIn))
	r.tablePages = min(pages, maxDoubledPages)
	r.cache, err = openModel(model, oneIn, pages*oneIn*page.Size, r.tablePages)
	return err
}

func (r *resized) misses(requests []simulator.Request, pages float64, memory Memory, oneIn uint64) (float64, error) {
	fit(r.cache, pagesUnder(r.factor, pages, memory, oneIn), r.tablePages, oneIn)
	hits, err := r.cache.Replay(requests)
	return countReads(requests) - float64(hits), err
}
