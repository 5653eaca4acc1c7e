package auto

import (
	"maps"
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// A ledger follows what the real cache holds of the sample, and turns its events into requests.
//
// An insertion is no request: most are read-ahead. The page's first use is the request that missed.
type ledger struct {
	// The cached pages are in one of these.
	used, unused map[uint32]bool
	// dropped are those that the agent has evicted, in two generations.
	dropped, droppedEarlier map[uint32]bool
}

// rememberedDrops is a generation of them: some ten turnovers.
const rememberedDrops = 8 * maxPages

// A lap is a batch of requests, and what the real cache made of them.
type lap struct {
	requests []simulator.Request
	// Of so many reads, so many missed. read are the pages that came from the disk, and wasted those that were evicted unused.
	reads, missed, read, wasted float64
	// refaulted are the pages that came back after the agent had evicted them.
	refaulted float64
	evicted   bool
	// unwatched says that its hits are missing, so that it would pass for a loop.
	unwatched bool
	// untold are the reads of hot pages that made no request.
	untold int
}

func (l *ledger) take(events []pagecache.Sampled, requests []simulator.Request) lap {
	if l.used == nil {
		l.used, l.unused, l.dropped = map[uint32]bool{}, map[uint32]bool{}, map[uint32]bool{}
	}
	lap := lap{requests: requests[:0]}
	for _, e := range events {
		unused := l.unused[e.Page]
		if e.Fate == pagecache.PageCached && unused {
			continue
		}
		delete(l.unused, e.Page)
		switch e.Fate {
		case pagecache.PageInserted:
			delete(l.used, e.Page)
			l.unused[e.Page], lap.read = true, lap.read+1
			if l.dropped[e.Page] || l.droppedEarlier[e.Page] {
				lap.refaulted++
			}
			delete(l.dropped, e.Page)
			delete(l.droppedEarlier, e.Page)
		case pagecache.PageCached:
			l.used[e.Page] = true
		case pagecache.PageInsertedToRead:
			lap.requests, l.used[e.Page] = append(lap.requests, request(e.Page, trace.Reading, true)), true
			lap.missed, lap.read, lap.unwatched = lap.missed+1, lap.read+1, true
		case pagecache.PageInsertedToWrite:
			lap.requests, l.used[e.Page] = append(lap.requests, simulator.NewRequest(e.Page, trace.Writing)), true
			lap.unwatched = true
		case pagecache.PageReadOften:
			lap.untold += pagecache.ReadsOfHotPage - 1
			fallthrough
		case pagecache.PageRead, pagecache.PageWritten:
			action := trace.Writing
			if e.Fate != pagecache.PageWritten {
				if action = trace.Reading; unused {
					lap.missed++
				}
			} else if unused { // It was inserted for this write.
				lap.read = max(lap.read-1, 0)
			}
			lap.requests, l.used[e.Page] = append(lap.requests, request(e.Page, action, unused)), true
		case pagecache.PageDeleted:
			delete(l.used, e.Page)
			lap.requests = append(lap.requests, simulator.NewRequest(e.Page, trace.Dropping))
		case pagecache.PageEvicted, pagecache.PageEvictedMapped:
			delete(l.used, e.Page)
			if lap.evicted = true; unused && e.Fate == pagecache.PageEvicted {
				lap.wasted++
			}
			if e.Dropped {
				l.noteDrop(e.Page)
			}
		}
	}
	lap.reads = countReads(lap.requests)
	return lap
}

func request(page uint32, action trace.Action, missed bool) simulator.Request {
	r := simulator.NewRequest(page, action)
	r.Missed = missed
	return r
}

func (l *ledger) noteDrop(page uint32) {
	if len(l.dropped) == rememberedDrops {
		l.dropped, l.droppedEarlier = map[uint32]bool{}, l.dropped
	}
	l.dropped[page] = true
}

// capacity is the pages that a miniature should hold, given the sample's share of the free memory.
// Counting the real ones makes up for a sample that has more than its share of the data, or less.
func (l *ledger) capacity(room float64) float64 {
	if cached := len(l.used) + len(l.unused); cached >= minPages/2 {
		room *= float64(len(l.used)) / float64(cached)
	}
	return float64(len(l.used)) + room
}

// usedPages lists those that are cached and have been used, in ascending order.
func (l *ledger) usedPages() ([]uint32, error) { return slices.Sorted(maps.Keys(l.used)), nil }

// reuses returns those of the requests that were hits on a page which has stayed cached since.
func (l *ledger) reuses(latest []simulator.Request) (hits []simulator.Request) {
	earlier := map[uint32]bool{}
	for _, request := range slices.Backward(latest) {
		if earlier[request.Page] = earlier[request.Page] || request.Missed; l.used[request.Page] && !earlier[request.Page] && trace.Action(request.Action) == trace.Reading {
			hits = append(hits, request)
		}
	}
	slices.Reverse(hits)
	return hits
}

// warmup returns requests that bring an empty miniature to where it would be: the
// pages that were cached before the latest requests, and then those.
func (l *ledger) warmup(latest []simulator.Request) (requests []simulator.Request) {
	earlier := maps.Clone(l.used)
	for _, request := range latest {
		delete(earlier, request.Page)
	}
	for page := range earlier {
		requests = append(requests, simulator.NewRequest(page, trace.Writing))
	}
	return append(requests, latest...)
}
