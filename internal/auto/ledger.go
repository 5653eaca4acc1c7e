package auto

import (
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// A ledger follows what the real cache holds of the sample, and turns its events into requests.
//
// An insertion is no request: most are read-ahead. The page's first use is the request that missed.
type ledger struct {
	// cached says of each page whether it has been used.
	cached map[uint32]bool
	used   int
}

// A lap is a batch of requests, and what the real cache made of them.
type lap struct {
	requests []simulator.Request
	// missed are the reads that went to the disk, and wasted the pages that were read ahead and evicted unused.
	missed, wasted float64
	evicted        bool
	// untold are the reads of hot pages that made no request.
	untold int
}

func (l *ledger) take(events []pagecache.Sampled, requests []simulator.Request) lap {
	if l.cached == nil {
		l.cached = map[uint32]bool{}
	}
	lap := lap{requests: requests[:0]}
	for _, e := range events {
		used, cached := l.cached[e.Page]
		switch e.Fate {
		case pagecache.PageInserted:
			l.forget(e.Page, used)
			l.cached[e.Page] = false
		case pagecache.PageCached:
			if !cached {
				l.use(e.Page)
			}
		case pagecache.PageReadOften:
			lap.untold += pagecache.ReadsOfHotPage - 1
			fallthrough
		case pagecache.PageRead, pagecache.PageWritten:
			action := trace.Writing
			if e.Fate != pagecache.PageWritten {
				if action = trace.Reading; cached && !used {
					lap.missed++
				}
			}
			if lap.requests = append(lap.requests, simulator.NewRequest(e.Page, action)); !used {
				l.use(e.Page)
			}
		case pagecache.PageDeleted:
			l.forget(e.Page, used)
			lap.requests = append(lap.requests, simulator.NewRequest(e.Page, trace.Dropping))
		case pagecache.PageEvicted, pagecache.PageEvictedMapped:
			l.forget(e.Page, used)
			if lap.evicted = true; cached && !used && e.Fate == pagecache.PageEvicted {
				lap.wasted++
			}
		}
	}
	return lap
}

func (l *ledger) use(page uint32) {
	l.cached[page] = true
	l.used++
}

func (l *ledger) forget(page uint32, used bool) {
	if delete(l.cached, page); used {
		l.used--
	}
}

// capacity is the pages that a miniature should hold, given the sample's share of the free memory.
// Counting the real ones makes up for a sample that has more than its share of the data, or less.
func (l *ledger) capacity(room float64) float64 {
	if len(l.cached) < minPages/2 {
		return float64(l.used) + room
	}
	return float64(l.used) * (1 + room/float64(len(l.cached)))
}

// usedPages lists those that are cached and have been used, in ascending order.
func (l *ledger) usedPages() ([]uint32, error) {
	pages := make([]uint32, 0, l.used)
	for page, used := range l.cached {
		if used {
			pages = append(pages, page)
		}
	}
	slices.Sort(pages)
	return pages, nil
}

// warmup returns requests that bring an empty miniature to where it would be: the
// pages that were cached before the latest requests, and then those.
func (l *ledger) warmup(latest []simulator.Request) []simulator.Request {
	requested := make(map[uint32]bool, len(l.cached))
	for _, request := range latest {
		requested[request.Page] = true
	}
	var requests []simulator.Request
	for page, used := range l.cached {
		if used && !requested[page] {
			requests = append(requests, simulator.NewRequest(page, trace.Writing))
		}
	}
	return append(requests, latest...)
}
