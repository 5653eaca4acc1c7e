package pagecache

import "maps"

// maxTallies bounds the files that a Sample counts for.
const maxTallies = 2048

// Tally is what a Sample says of one file, scaled up to all of its pages.
type Tally struct {
	Uses   uint64 `json:"uses"`
	Misses uint64 `json:"misses"`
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
	case PageRead, PageWritten:
		t.Uses += pages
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
