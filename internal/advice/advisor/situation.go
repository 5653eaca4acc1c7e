package advisor

import (
	"errors"
	"os"
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

// ErrNoSize means that the trace does not say how large its cache was.
var ErrNoSize = errors.New("the trace has no recorded memory limit")

// A situation is what really happened in the part of a trace that counts.
type situation struct {
	// warmup is how many requests only fill the simulated cache.
	warmup int
	// reads are the requests that count, missed those that went to the disk, and unused
	// the pages that were read ahead in vain. All are of the sample.
	reads, missed, unused uint64
	// foreignMissed are those of missed that the engine can do nothing about.
	foreignMissed uint64
	// pages is the size of the cache. measured says that missed and unused are for that size.
	pages    uint64
	measured bool
	// limit is the memory limit, and other the memory that is not page cache, in bytes.
	limit, other      uint64
	pageBytes, sample uint64
	mappedShare       float64
}

// observe takes the size of the cache from the trace, unless pages gives it.
func observe(t *trace.Trace, pages uint64, portable bool) (situation, error) {
	s := situation{pages: pages, pageBytes: uint64(os.Getpagesize()), sample: t.Sample()}
	if t.Recorded != nil {
		// The real cache was warm already, and a policy needs time to learn.
		s.warmup, s.pageBytes = len(t.Requests)/2, t.Recorded.PageBytes
		s.readGauges(t.Recorded.Gauges)
	}
	if s.pages == 0 {
		return s, ErrNoSize
	}
	for i := s.warmup; i < len(t.Requests); i++ {
		use := t.Use(i)
		if s.unused += uint64(use.Unused); use.Action == trace.Reading {
			s.reads++
		}
		if use.Missed {
			s.missed++
		}
		if use.Missed && use.Foreign && portable {
			s.foreignMissed++
		}
	}
	return s, nil
}

func (s *situation) readGauges(gauges []trace.Gauge) {
	if first := slices.IndexFunc(gauges, func(g trace.Gauge) bool { return g.Requests > s.warmup }); first > 0 {
		gauges = gauges[first:]
	}
	if len(gauges) == 0 {
		return
	}
	var room, other, mapped float64
	for _, g := range gauges {
		room += float64(g.Cached + g.Limit - min(g.Limit, g.Used))
		other += float64(g.Used - min(g.Used, g.Cached))
		mapped += float64(g.Mapped) / float64(max(g.Cached, 1))
	}
	count := float64(len(gauges))
	s.limit, s.other, s.mappedShare = gauges[len(gauges)-1].Limit, uint64(other/count), mapped/count
	if s.pages == 0 {
		s.pages, s.measured = min(max(1, uint64(room/count)/s.pageBytes), maxPages), true
	}
}

// bytes turns misses into what the disk reads for them, with the read-ahead that the recording had.
func (s situation) bytes(misses uint64) uint64 {
	pages := float64(misses * s.sample)
	if s.missed > 0 {
		pages *= float64(s.missed+s.unused) / float64(s.missed)
	}
	return uint64(pages) * s.pageBytes
}

// misses returns a simulation's, in the sample of the whole trace, with those that no policy can change.
func (s situation) misses(simulated, sample uint64) uint64 {
	return simulated*sample/s.sample + s.foreignMissed
}

// muchForeign reports whether the misses that no policy can change are enough to matter.
func (s situation) muchForeign() bool { return float64(s.foreignMissed) > minGain*float64(s.missed) }

// limitFor is the memory limit that leaves a cache of so many pages.
func (s situation) limitFor(pages uint64) uint64 { return pages*s.pageBytes + s.other }
