package advisor

import (
	"fmt"
	"strings"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// Note is something that a reader of the ranking should know.
type Note struct {
	// Kind is fits, no-gain, too-short, mmap, read-ahead, file-system, no-limit, lost, cut or skipped.
	Kind string `json:"kind"`
	Text string `json:"text"`
}

const (
	// minReads is the fewest requests that a ranking can rest on.
	minReads = 1000
	// fitsShare is the most of its reads that a cache which holds everything still misses.
	fitsShare = 0.01
	// muchShare is where what went unseen starts to matter.
	muchShare = 0.25
	lostShare = 0.01
)

// judge also says whether the ranking is too doubtful to recommend a change.
func (a *advisor) judge(baseline Row, gains bool) (notes []Note, doubtful bool) {
	note := func(kind, format string, args ...any) {
		notes = append(notes, Note{kind, fmt.Sprintf(format, args...)})
	}
	// Until a cache has been filled, every policy keeps everything.
	filled := uint64(a.trace.Pages)*a.sample > a.pages
	stillReading := float64(a.missed) > fitsShare*float64(a.reads)
	recorded := a.trace.Recorded

	switch {
	case a.reads < minReads:
		doubtful = true
		note("too-short", "The recording is too short to tell: %d reads count, and %d are needed. Record for longer, while the container is busy.", a.reads, minReads)
	case !filled && a.measured && stillReading:
		doubtful = true
		note("too-short", "The recording is too short to tell: the container is still reading pages for the first time, and has not filled its cache. Record for longer.")
	case !filled || a.measured && a.missed+a.unused == 0:
		doubtful = true
		note("fits", "The working set already fits in the cache, so no policy can save a read.")
	case !gains && a.measured:
		note("no-gain", "No policy would read %.0f%% less than the container does today.", 100*minGain)
	case !gains:
		note("no-gain", "No policy would read %.0f%% less than %s, which is near the kernel's own.", 100*minGain, baseline.Policy)
	}
	if recorded == nil {
		return notes, doubtful
	}

	if share := max(a.mappedShare, float64(recorded.Unmaps)/float64(max(len(recorded.Uses), 1))); share > muchShare {
		note("mmap", "Much of the traffic is through mmap (%.0f%% of the cache or of the uses). Only its faults are seen. That is all of a loop, but not the hits on a hot set, so check this ranking with auto.", 100*min(share, 1))
	}
	if read := a.missed + a.unused; a.measured && float64(a.unused) > muchShare*float64(read) {
		note("read-ahead", "%.0f%% of the disk reads were read ahead and not seen to be used. To spare them, %s.", 100*float64(a.unused)/float64(read), engine.WasteFix)
	}
	if a.muchForeign() {
		note("file-system", "%.0f%% of the disk reads are on a file system where the portable engine cannot act. They count as recorded, for every policy and limit. Move the files to one of %s.",
			100*float64(a.foreignMissed)/float64(a.missed), strings.Join(pagecache.FileSystems, ", "))
	}
	if a.measured && a.limit == 0 {
		note("no-limit", "The container has no memory limit, and a policy acts only when memory is short. The ranking is for the cache that it has now; --pages tries another size.")
	}
	if lost := lostEvents(recorded); float64(lost) > lostShare*float64(len(recorded.Uses)) {
		note("lost", "%d events were lost, which blurs the ranking. Record again with --sample %d.", lost, 4*a.sample)
	}
	if recorded.Cut {
		note("cut", "The recording was cut short, and is used up to the cut.")
	}
	return notes, doubtful
}

func lostEvents(recorded *trace.Recorded) uint64 {
	if len(recorded.Gauges) == 0 {
		return 0
	}
	return recorded.Gauges[len(recorded.Gauges)-1].Lost
}
