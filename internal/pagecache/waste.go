package pagecache

const (
	// A file is wasteful once so many of its sampled pages have been evicted unused, if those are two thirds of all.
	enoughWaste = 8
	// recentEvictions bounds how far back that looks.
	recentEvictions = 64
	// mostWasteful bounds the work that one call of Wasteful makes.
	mostWasteful = 32
)

// waste counts each file's recent evictions in a sample, and those of them that were never used.
type waste map[FileID]struct{ evicted, unused int }

func (w waste) note(file FileID, unused bool) {
	recent, known := w[file]
	if !known && !unused {
		return
	} else if !known && len(w) == maxTallies {
		clear(w)
	}
	if recent.evicted++; unused {
		recent.unused++
	}
	if recent.evicted == recentEvictions {
		recent.evicted, recent.unused = recent.evicted/2, recent.unused/2
	}
	w[file] = recent
}

// take forgets the files that it returns.
func (w waste) take() (files []FileID) {
	for file, recent := range w {
		if recent.unused >= enoughWaste && 3*recent.unused >= 2*recent.evicted && len(files) < mostWasteful {
			files = append(files, file)
			delete(w, file)
		}
	}
	return files
}

// Wasteful returns files of which most that is read goes unused. Each comes again only on new evidence.
func (s *Sample) Wasteful() []FileID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.waste.take()
}
