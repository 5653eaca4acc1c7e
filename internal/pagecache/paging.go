package pagecache

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"os"
	"runtime"
	"strings"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// stretchPages is how many entries of a page table are read at a time.
const stretchPages = uint64(len(probesTablePiece{}.Entries))

// entryFormat has an architecture's bits of a page table entry.
type entryFormat struct {
	accessed uint64
	// An entry above the last level maps a huge page if its bits under leafMask are leafValue.
	leafMask, leafValue uint64
	// alignment is that of the kernel's direct map of all memory.
	alignment uint64
}

const entryPresent = 1

var entryFormats = map[string]entryFormat{
	"amd64": {accessed: 1 << 5, leafMask: 1 << 7, leafValue: 1 << 7, alignment: 1 << 30},
	"arm64": {accessed: 1 << 10, leafMask: 1 << 1, alignment: 1 << 24},
}

var pieceRequests = sync.Pool{New: func() any { return new(probesTablePiece) }}

// A piece is a part of a page table.
type piece [stretchPages]uint64

// paging reads page tables. They are not locked, so what it finds may be out of date.
type paging struct {
	entryFormat
	levels int
	// directMap is where the kernel sees the physical address 0, and top is the end of the memory.
	directMap, top uint64
	// read copies kernel memory.
	read func(address uint64, into *piece) bool
}

// tableWalk reads one process's tables, and keeps the last piece of each level.
type tableWalk struct {
	*paging
	pieces [5]struct {
		address uint64
		piece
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

func (p *paging) physical(entry uint64) uint64 {
	return entry & (1<<bits.Len64(p.top) - 1) &^ (pageSize - 1)
}

// look returns the entries of the pages from an address on, as far as one piece has them. For a huge
// page or a hole it returns no entries, but the one entry that stands for so many pages.
func (w *tableWalk) look(top, address uint64) (entries []uint64, entry, pages uint64) {
	perLevel, page := bits.TrailingZeros64(pageSize/8), address/pageSize
	for level, table := w.levels-1, top; ; level-- {
		span := uint64(1) << (perLevel * level)
		at, rest := page/span%(pageSize/8), span-page%span
		held := &w.pieces[level]
		if from := table + at&^(stretchPages-1)*8; held.address != from {
			if held.address = from; !w.read(from, &held.piece) {
				held.piece = piece{}
			}
		}
		if level == 0 {
			return held.piece[at%stretchPages:], 0, 0
		}
		switch entry = held.piece[at%stretchPages]; {
		case entry&entryPresent == 0 || w.physical(entry) >= w.top:
			return nil, 0, rest
		case entry&w.leafMask == w.leafValue:
			return nil, entry, rest
		}
		table = w.directMap + w.physical(entry)
	}
}

// calibrate finds the levels and the direct map, which the kernel does not tell. It tries each possible
// pair, until the tables at top lead from an address to a page that starts with mark.
func (p *paging) calibrate(top, address, mark, bottom uint64) bool {
	var page piece
	walk := &tableWalk{paging: p}
	// The top table is itself in the direct map, somewhere between the ends of the memory.
	for offset := bottom &^ (p.alignment - 1); offset < p.top; offset += p.alignment {
		p.directMap = top&^(p.alignment-1) - offset
		for p.levels = 2; p.levels <= len(walk.pieces); p.levels++ {
			entries, _, _ := walk.look(top, address)
			if len(entries) > 0 && entries[0]&entryPresent != 0 && p.physical(entries[0]) < p.top &&
				p.read(p.directMap+p.physical(entries[0]), &page) && page[0] == mark {
				return true
			}
		}
	}
	return false
}

// memoryEnds takes /proc/zoneinfo, and returns the lowest and the highest physical address.
func memoryEnds(zones string) (bottom, top uint64) {
	bottom = math.MaxUint64
	var spanned, first uint64
	for line := range strings.Lines(zones) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "spanned ") {
			_, _ = fmt.Sscanf(line, "spanned %d", &spanned) // A zone that cannot be read counts as empty.
		} else if strings.HasPrefix(line, "start_pfn:") {
			_, _ = fmt.Sscanf(line, "start_pfn: %d", &first)
			bottom, top = min(bottom, first*pageSize), max(top, (first+spanned)*pageSize)
		}
	}
	return bottom, top
}

// findPaging tests itself on a page of this process.
func (p *Probes) findPaging() (*paging, error) {
	format, known := entryFormats[runtime.GOARCH]
	if !known {
		return nil, errors.New("it cannot read the page tables of " + runtime.GOARCH)
	}
	program := p.objects.Programs[probesProgCachebpfTable]
	found := &paging{entryFormat: format, read: func(address uint64, into *piece) bool {
		request := pieceRequests.Get().(*probesTablePiece)
		defer pieceRequests.Put(request)
		request.Address = address
		result, err := RunWith(program, request)
		*into = request.Entries
		return err == nil && result == 0 && address != 0
	}}
	var own probesTablePiece
	zones, err := os.ReadFile("/proc/zoneinfo")
	if err == nil {
		_, err = RunWith(program, &own)
	}
	if err != nil {
		return nil, err
	}
	page, err := unix.Mmap(-1, 0, int(pageSize), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_LOCKED)
	if err != nil {
		return nil, err
	}
	_, _ = rand.Read(page[:8]) // It never fails.
	var bottom uint64
	bottom, found.top = memoryEnds(string(zones))
	if !found.calibrate(own.Address, uint64(uintptr(unsafe.Pointer(&page[0]))), binary.NativeEndian.Uint64(page), bottom) {
		err = errors.New("it cannot read this kernel's page tables")
	}
	return found, errors.Join(err, unix.Munmap(page))
}
