package pagecache

import (
	"math/bits"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// stretchPages is how many entries of a page table are read at a time.
	stretchPages = uint64(len(probesTablePiece{}.Entries))
	maxLevels    = len(probesTablePiece{}.Parents)
	entryPresent = 1
)

// entryFormat has an architecture's bits of a page table entry.
type entryFormat struct {
	accessed uint64
	// An entry above the last level maps a huge page if its bits under leafMask are leafValue.
	leafMask, leafValue uint64
	// addressMask covers the physical address, and any bit that marks it as encrypted.
	addressMask uint64
}

var entryFormats = map[string]entryFormat{
	"amd64": {accessed: 1 << 5, leafMask: 1 << 7, leafValue: 1 << 7, addressMask: 1<<52 - 1},
	"arm64": {accessed: 1 << 10, leafMask: 1 << 1, addressMask: 1<<48 - 1},
}

// paging reads page tables. They are not locked, so what it finds may be out of date.
//
// A confidential VM dies when memory that it has not yet accepted is read. So every address here
// comes from the kernel, or from a table that was still in use after it had been copied.
type paging struct {
	entryFormat
	levels int
	// directMap is where the kernel sees the physical address 0, and memoryEnd is past the highest.
	directMap, memoryEnd uint64
	// notAddress has the bits under addressMask that are no part of an address.
	notAddress uint64
	// read is cachebpf_table of bpf/harvest.h.
	read func(*probesTablePiece) bool
}

func (p *paging) physical(entry uint64) uint64 {
	return entry & p.addressMask &^ p.notAddress &^ (page.Size - 1)
}

// levelPages is how many pages an entry stands for, so many levels above the last.
func levelPages(level int) uint64 { return 1 << (bits.TrailingZeros64(page.Size/8) * level) }

// tableWalk reads one process's tables at a time, and keeps the last piece of each level.
type tableWalk struct {
	*paging
	request probesTablePiece
	pieces  [maxLevels]struct {
		address uint64
		entries [stretchPages]uint64
	}
}

// forget is for when time has passed.
func (w *tableWalk) forget() {
	for i := range w.pieces {
		w.pieces[i].address = 0
	}
}

// forgetEntries is for when only accessed bits have changed.
func (w *tableWalk) forgetEntries() { w.pieces[0].address = 0 }

// look returns the entries of the pages from an address on, as far as one piece has them. For a huge
// page or a hole it returns no entries, but the one entry that stands for so many pages.
// A table that has gone counts as a hole.
func (w *tableWalk) look(v view, address uint64) (entries []uint64, entry, pages uint64) {
	r, index := &w.request, address/page.Size
	if r.Top != v.PageTables {
		w.forget()
	}
	r.Top, r.Mm, r.Ignored, r.Parents = v.PageTables, v.Mm, w.accessed, [maxLevels]uint64{}
	for depth, table := 0, r.Top; ; depth++ {
		level := w.levels - 1 - depth
		span, held := levelPages(level), &w.pieces[level]
		slot, rest := table+index/span%(page.Size/8)*8, span-index%span
		// Aligned, since arm64's top table can be a small part of a page, and the next page is not ours to read.
		if r.Address = slot &^ (stretchPages*8 - 1); held.address != r.Address {
			if !w.read(r) {
				w.forget()
				return nil, 0, levelPages(level+1) - index%levelPages(level+1)
			}
			held.address, held.entries = r.Address, r.Entries
		}
		switch entries = held.entries[slot/8%stretchPages:]; {
		case level == 0:
			return entries, 0, 0
		case entries[0]&entryPresent == 0 || w.physical(entries[0]) >= w.memoryEnd:
			return nil, 0, rest
		case entries[0]&w.leafMask == w.leafValue:
			return nil, entries[0], rest
		}
		table, r.Parents[depth], r.Expected[depth] = w.directMap+w.physical(entries[0]), slot, entries[0]
	}
}
