package pagecache

import (
	"math"
	"math/bits"
	"os"

	"golang.org/x/sys/unix"
)

const (
	// stretchCost is what reading a stretch counts as in a budget, in pages, beside those that are mapped.
	stretchCost = 64
	// stretchesPerStep cause no more events than the queue has room for.
	stretchesPerStep = 4
	// A file of which the cgroup may have fewer than minorPages mapped sits out minorRest sweeps in between.
	// Most mapped files are libraries, and reading their entries would cost more than all else.
	minorPages, minorRest = 256, 7
)

// pageSet has a bit for each page of a stretch.
type pageSet [stretchPages / 64]uint64

func (s *pageSet) has(page uint64) bool { return s[page/64]>>(page%64)&1 != 0 }

func (s *pageSet) count() (pages uint64) {
	for _, word := range s {
		pages += uint64(bits.OnesCount64(word))
	}
	return pages
}

func (s *pageSet) without(other pageSet) *pageSet {
	for i, word := range s {
		other[i] = word &^ other[i]
	}
	return &other
}

type sweptFile struct {
	// mapped has the pages that were mapped at its last sweep, by the stretch's first index.
	mapped map[uint64]pageSet
	// pages counts the mapped ones in this sweep, less those that it has found it cannot act on.
	pages uint64
	// rest is how many sweeps it has yet to sit out.
	rest int
}

// A sweep goes through the page tables of a cgroup's mapped files. It reports the pages whose
// accessed bit is set as used, and has that bit cleared. Linux sets the bit as it maps a page,
// used or not. So it counts only for a page that was mapped at the sweep before.
type sweep struct {
	files map[uint64]*sweptFile
	// left are the files that this sweep has yet to do, from the last one's page at next on.
	left []uint64
	next uint64
	walk *tableWalk
	// uses counts the pages that this sweep has found in use.
	uses uint64
}

// watch adds a file to the sweeps, unless they have too many.
func (s *sweep) watch(mapping uint64) bool {
	_, known := s.files[mapping]
	if !known && len(s.files) < maxMappedFiles {
		s.files[mapping], known = &sweptFile{mapped: map[uint64]pageSet{}}, true
	}
	return known
}

// start takes the files whose turn it is, or all.
func (s *sweep) start(all bool) {
	for mapping, f := range s.files {
		if f.rest--; all || f.rest < 0 {
			s.left, f.pages, f.rest = append(s.left, mapping), 0, 0
		}
	}
	s.next, s.uses = 0, 0
}

// NoteMappings learns of the files that the cgroup has mapped. It costs next to nothing, and belongs in each round.
func (r *Route) NoteMappings() {
	for _, mapping := range r.probes.takeAnnouncements(r.slot) {
		r.mappings.watch(mapping)
	}
}

// Sweeping reports whether a sweep is under way.
func (r *Route) Sweeping() bool { return len(r.mappings.left) > 0 }

// SweptUses counts the pages that the latest sweep has found in use.
func (r *Route) SweptUses() uint64 { return r.mappings.uses }

// Everything is the budget for a Sweep that leaves out no file.
const Everything = math.MaxUint64

// Sweep goes on with the sweep, or starts one, for about so many mapped pages. consume
// must empty the queue, and atDisk is as for Drop. Without a way to read page tables it does nothing.
func (r *Route) Sweep(budget uint64, consume func() error, atDisk func(step func()) (closed bool)) error {
	m := &r.mappings
	if len(m.files) == 0 {
		return nil
	}
	if paging, err := r.probes.paging(); err != nil {
		return nil
	} else if m.walk == nil {
		m.walk = &tableWalk{paging: paging}
	}
	if budget == Everything {
		m.left = m.left[:0]
	}
	if m.walk.forget(); !r.Sweeping() {
		m.start(budget == Everything)
	}
	for spent := uint64(0); spent < budget && r.Sweeping(); {
		pages, err := r.sweepStep()
		if spent += pages + stretchCost; err != nil {
			return err
		}
		if len(m.planned) == 0 {
			continue
		}
		if atDisk(func() { m.advise(unix.MADV_COLD) }) {
			return os.ErrClosed
		}
		m.walk.forgetEntries()
		if err := consume(); err != nil {
			return err
		}
	}
	return nil
}

// sweepStep does a few stretches of one file, and returns their cost.
func (r *Route) sweepStep() (cost uint64, err error) {
	m := &r.mappings
	mapping := m.left[len(m.left)-1]
	f := m.files[mapping]
	views, err := r.openViews(mapping)
	if len(views) == 0 {
		delete(m.files, mapping)
	}
	for range stretchesPerStep {
		first := m.next
		mapped, young, next := m.walk.stretch(views, first)
		if f.pages += mapped.count(); young != (pageSet{}) && err == nil {
			request := probesStretch{Mapping: mapping, Index: first, Young: young, Known: f.mapped[first], Slot: uint32(r.slot)}
			_, err = RunWith(r.probes.objects.Programs[probesProgCachebpfHarvest], &request)
			m.uses += young.count() - young.without(request.Known).count()
			f.pages -= young.without(request.Clear).count()
			for _, s := range runsOf(request.Clear, mapped, first) {
				m.plan(views, s)
			}
		}
		if cost += mapped.count() + stretchCost; mapped == (pageSet{}) {
			delete(f.mapped, first)
		} else {
			f.mapped[first] = mapped
		}
		if m.next = next; next == 0 {
			if m.left = m.left[:len(m.left)-1]; f.pages < minorPages {
				f.rest = minorRest
			}
			break
		}
	}
	return cost, err
}

// stretch reads the entries of the stretch that starts at first, in the views that are open.
// next is the first stretch after it that may have any, or 0.
func (w *tableWalk) stretch(views []view, first uint64) (mapped, young pageSet, next uint64) {
	note := func(page, entry uint64) {
		if entry&entryPresent != 0 {
			if mapped[page/64] |= 1 << (page % 64); entry&w.accessed != 0 {
				young[page/64] |= 1 << (page % 64)
			}
		}
	}
	end := first + stretchPages
	for _, v := range views {
		if !v.open() {
			continue
		}
		part, resume := v.clip(span{first, end}), max(v.Index, end)
		for index := part.first; index < part.end; {
			entries, entry, pages := w.look(v, v.addressOf(index))
			for _, entry := range entries[:min(uint64(len(entries)), part.end-index)] {
				note(index-first, entry)
				index++
			}
			for page := index; entry != 0 && page < min(index+pages, part.end); page++ {
				note(page-first, entry)
			}
			if index += pages; entry == 0 {
				resume = max(resume, index)
			}
		}
		if from := resume &^ (stretchPages - 1); resume < v.endIndex() && (next == 0 || from < next) {
			next = from
		}
	}
	return mapped, young, next
}

// runsOf covers the chosen pages of a stretch with few spans. Those may include pages that are not mapped, but no others.
func runsOf(chosen, mapped pageSet, first uint64) (runs []span) {
	if chosen == (pageSet{}) {
		return nil
	}
	open := false
	for page := range stretchPages {
		switch {
		case chosen.has(page) && open:
			runs[len(runs)-1].end = first + page + 1
		case chosen.has(page):
			runs, open = append(runs, span{first + page, first + page + 1}), true
		case mapped.has(page):
			open = false
		}
	}
	return runs
}
