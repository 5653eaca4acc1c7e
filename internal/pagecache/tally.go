package pagecache

import "maps"

// maxTallies bounds the files that a Sample counts for.
const maxTallies = 2048

// Tally is what a Sample says of one file, scaled up to all of its pages.
type Tally struct {
	Uses   uint64 `json:"uses"`
	Misses uint64 `json:"misses"`
	// Wasted are those of the misses that were read ahead, and evicted unused.
	Wasted uint64 `json:"wasted,omitempty"`
}

// Hits leaves out the use that each miss was for.
func (t Tally) Hits() uint64 { return t.Uses - min(t.Uses, t.Misses) }

type tallies map[FileID]Tally

func (all tallies) count(e *probesSampleEvent) {
	id, pages := IDOf(e.File), uint64(e.Runs)<<e.Shift
	t, known := all[id]
	switch Fate(e.Kind) {
	case PageInserted:
		t.Misses += pages
	case PageInsertedToRead, PageInsertedToWrite:
		t.Misses, t.Uses = t.Misses+pages, t.Uses+pages
	case PageRead, PageWritten:
		t.Uses += pages
	case PageReadOften:
		t.Uses += pages * uint64(ReadsOfHotPage)
	case unpaidUses:
		t.Uses += pages * uint64(probesSampleThinningUNPAID_ONE_IN)
	default:
		return
	}
	if !known && len(all) == maxTallies {
		all.forgetLeastUsed()
	}
	all[id] = t
}

// unusedPages are the sampled ones that have been inserted, and not used since.
type unusedPages map[uint32]struct{}

// wasted follows a page, and reports when it is evicted unused.
func (unused unusedPages) wasted(e Sampled) bool {
	_, was := unused[e.Page]
	// Events can get lost, and the pages that they were about would pile up.
	if e.Fate == PageInserted && len(unused) < maxSampled {
		unused[e.Page] = struct{}{}
	} else if was {
		delete(unused, e.Page)
	}
	return was && e.Fate == PageEvicted
}

func (all tallies) waste(e *probesSampleEvent) {
	if t, known := all[IDOf(e.File)]; known {
		t.Wasted += 1 << e.Shift
		all[IDOf(e.File)] = t
	}
}

func (all tallies) forgetLeastUsed() {
	for least := uint64(1); len(all) > maxTallies/2; least *= 2 {
		maps.DeleteFunc(all, func(_ FileID, t Tally) bool { return t.Uses+t.Misses <= least })
	}
}

// Tallies returns one for each of the files.
func (s *Sample) Tallies(files []FileID) []Tally {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := make([]Tally, len(files))
	for i, id := range files {
		found[i] = s.tallies[id]
	}
	return found
}
