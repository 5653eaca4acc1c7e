package pagecache

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/page"
)

// machine is memory with one process's page tables in it. Like a confidential VM, it dies of a stray read.
type machine struct {
	*paging
	t rapid.TB
	// frames has the live tables and the own page. freed has what has been written over former tables.
	frames, freed map[uint64][]uint64
	// top is 0 once the process has ended.
	top, end, encrypted uint64
	// meanwhile is what the process does between two reads.
	meanwhile func()
}

func newMachine(t rapid.TB, format entryFormat, levels int, directMap, firstFrame uint64) *machine {
	m := &machine{t: t, frames: map[uint64][]uint64{}, freed: map[uint64][]uint64{}, end: firstFrame, meanwhile: func() {}}
	m.paging = &paging{entryFormat: format, levels: levels, directMap: directMap, memoryEnd: 64 << 30, read: m.copyPiece}
	m.top = m.newFrame()
	return m
}

// copyPiece takes the steps of cachebpf_table. Nothing can keep it from reading a table that is freed
// while it runs, but that memory has been accepted.
func (m *machine) copyPiece(r *probesTablePiece) bool {
	m.meanwhile()
	live := maps.Clone(m.frames)
	load := func(address uint64) []uint64 {
		m.meanwhile()
		frame := (address - m.directMap) &^ (page.Size - 1)
		if live[frame] == nil {
			m.t.Fatalf("it read the frame %#x, which is no table", frame)
		} else if m.freed[frame] != nil {
			return m.freed[frame][address%page.Size/8:]
		}
		return live[frame][address%page.Size/8:]
	}
	changed := func(depth int) bool {
		return r.Parents[depth] != 0 && (load(r.Parents[depth])[0]^r.Expected[depth])&^r.Ignored != 0
	}
	ended := func() bool { return m.top == 0 || r.Top&^(page.Size-1) != m.directMap+m.top }
	if ended() || slices.ContainsFunc([]int{0, 1, 2, 3, 4}, changed) {
		return false
	}
	if copy(r.Entries[:], load(r.Address)) < len(r.Entries) {
		m.t.Fatalf("it read past the end of the frame at %#x", r.Address)
	}
	return !slices.ContainsFunc([]int{4, 3, 2, 1, 0}, changed) && !ended()
}

func (m *machine) newFrame() uint64 {
	m.end += page.Size
	m.frames[m.end] = make([]uint64, page.Size/8)
	return m.end
}

func (m *machine) tableEntry(frame uint64) uint64 {
	return frame | entryPresent | m.leafMask&^m.leafValue | m.encrypted | 1<<63
}

// free takes a table and those below it. Their next user fills them with what looks like entries.
func (m *machine) free(table uint64) {
	for _, entry := range m.frames[table] {
		if m.frames[m.physical(entry)] != nil {
			m.free(m.physical(entry))
		}
	}
	delete(m.frames, table)
	m.freed[table] = slices.Repeat([]uint64{m.tableEntry(m.memoryEnd - page.Size)}, int(page.Size/8))
}

// slot returns the entry of an address at a level, and makes the tables above it.
func (m *machine) slot(address uint64, level int) *uint64 {
	for at, table := m.levels-1, m.top; ; at-- {
		slot := &m.frames[table][address/page.Size/levelPages(at)%(page.Size/8)]
		if at == level {
			return slot
		} else if *slot == 0 {
			*slot = m.tableEntry(m.newFrame())
		}
		table = m.physical(*slot)
	}
}

func drawMachine(t *rapid.T) *machine {
	format := entryFormats[rapid.SampledFrom(slices.Sorted(maps.Keys(entryFormats))).Draw(t, "architecture")]
	directMap := 0xffff_8000_0000_0000 + rapid.Uint64Range(0, 1<<20).Draw(t, "direct map")<<21
	m := newMachine(t, format, rapid.IntRange(3, 5).Draw(t, "levels"), directMap, page.Size*rapid.Uint64Range(0, 1<<19).Draw(t, "first frame"))
	m.encrypted = rapid.SampledFrom([]uint64{0, 1 << 47, 1 << 51}).Draw(t, "encryption bit")
	m.notAddress = m.encrypted
	return m
}

func TestTheOwnPageProvesTheLayout(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const address, mark = 0x7f_1234_0000, 0x1122334455667788
		m := drawMachine(t)
		page, own := m.newFrame(), probesTablePiece{Top: m.directMap + m.top}
		m.frames[page][0], *m.slot(address, 0) = mark, page|entryPresent|m.encrypted
		found := *m.paging
		if found.notAddress = 0; !found.prove(own, address, mark) {
			t.Fatal("it missed the page")
		}
		if added := 4*m.memoryEnd + page; found.physical(m.tableEntry(added)) != added {
			t.Fatalf("it takes a table at %#x to be at %#x", added, found.physical(m.tableEntry(added)))
		}
		if found.prove(own, address, mark+1) {
			t.Fatal("it found a page that is not there")
		}
		if found.levels--; found.prove(own, address, mark) {
			t.Fatal("it passed with too few levels")
		}
	})
}

func TestAWalkFollowsNothingFromAFreedTable(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMachine(t)
		v := view{PageTables: m.directMap + m.top, Pid: 1, Start: 1 << 36, End: 1<<36 + 3<<30}
		addresses := []uint64{v.Start, v.Start + stretchPages*page.Size, v.Start + 1<<30, v.End - page.Size}
		for _, address := range addresses {
			*m.slot(address, 0) = entryPresent
		}
		reads, level := rapid.IntRange(0, 60).Draw(t, "reads before"), rapid.IntRange(1, m.levels).Draw(t, "level")
		unmapped := rapid.SampledFrom(addresses).Draw(t, "unmapped")
		m.meanwhile = func() {
			switch reads--; {
			case reads != -1:
			case level == m.levels:
				m.free(m.top)
				m.top = 0
			default:
				slot := m.slot(unmapped, level)
				m.free(m.physical(*slot))
				*slot = 0
			}
		}
		for index := range mappedPages(m, v) {
			if !slices.Contains(addresses, v.addressOf(index)) {
				t.Fatalf("page %d was never mapped", index)
			}
		}
	})
}

func TestATableStaysWhenItsAccessedBitChanges(t *testing.T) {
	m := newMachine(t, entryFormats["amd64"], 4, 0xffff_8000_0000_0000, 0)
	v := view{PageTables: m.directMap + m.top, Pid: 1, Start: 1 << 36, End: 2 << 36}
	*m.slot(v.Start, 0) = entryPresent
	m.meanwhile = func() { *m.slot(v.Start, 1) ^= m.accessed }
	if got := mappedPages(m, v); len(got) != 1 {
		t.Errorf("it found %v", got)
	}
}

func TestASmallTopTableIsReadWithinItsPage(t *testing.T) {
	m := newMachine(t, entryFormats["arm64"], 4, 0xffff_8000_0000_0000, 0)
	v := view{PageTables: m.directMap + m.top + page.Size - 16, Pid: 1, Start: 1 << 36, End: 2 << 36}
	*m.slot(v.Start, 0) = entryPresent
	slices.Reverse(m.frames[m.top][:page.Size/8-1])
	if got := mappedPages(m, v); len(got) != 1 {
		t.Errorf("it found %v", got)
	}
}

// mappedPages sweeps a view, and returns whether each page is young.
func mappedPages(m *machine, v view) map[uint64]bool {
	got, walk := map[uint64]bool{}, &tableWalk{paging: m.paging}
	for first, more := uint64(0), true; more; more = first != 0 {
		mapped, young, next := walk.stretch([]view{v}, first)
		for page := range stretchPages {
			if mapped.has(page) {
				got[first+page] = young.has(page)
			}
		}
		first = next
	}
	return got
}

func TestStretchesHaveEveryMappedPage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMachine(t)
		v := view{PageTables: m.directMap + m.top, Pid: 1, Index: rapid.Uint64Range(0, 2000).Draw(t, "offset")}
		v.Start = 1<<36 + page.Size*rapid.Uint64Range(0, 1000).Draw(t, "start")
		pages := rapid.Uint64Range(1, 1<<21).Draw(t, "pages")
		v.End = v.Start + pages*page.Size
		want := rapid.MapOf(rapid.Uint64Range(v.Index, v.endIndex()-1), rapid.Bool()).Draw(t, "young by page")
		for index, young := range want {
			*m.slot(v.addressOf(index), 0) = entryPresent | map[bool]uint64{true: m.accessed}[young]
		}
		// The neighbours are other mappings.
		*m.slot(v.Start-page.Size, 0) = entryPresent
		*m.slot(v.End, 0) = entryPresent
		if diff := cmp.Diff(want, mappedPages(m, v)); diff != "" {
			t.Fatal(diff)
		}
	})
}

func TestAHugePageIsYoungAsAWhole(t *testing.T) {
	for name, format := range entryFormats {
		m := newMachine(t, format, 4, 0xffff_8000_0000_0000, 0)
		v := view{PageTables: m.directMap + m.top, Pid: 1, Start: 1 << 36, End: 2 << 36}
		*m.slot(v.Start, 1) = 1<<30 | entryPresent | format.leafValue | format.accessed
		if mapped, young, _ := (&tableWalk{paging: m.paging}).stretch([]view{v}, 0); mapped != young || young.count() != stretchPages {
			t.Errorf("%s: %d pages are mapped, and %d young", name, mapped.count(), young.count())
		}
	}
}

func TestRunsCoverTheChosenPagesAndNoOtherThatIsMapped(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var chosen, mapped, covered pageSet
		for i := range mapped {
			mapped[i] = rapid.Uint64().Draw(t, "mapped")
			chosen[i] = mapped[i] & rapid.Uint64().Draw(t, "chosen")
		}
		for _, run := range runsOf(chosen, mapped, stretchPages) {
			for page := run.first - stretchPages; page < run.end-stretchPages; page++ {
				covered[page/64] |= 1 << (page % 64) & mapped[page/64]
			}
		}
		if covered != chosen {
			t.Fatalf("the runs cover %x", covered)
		}
	})
}

func TestMemoryEnd(t *testing.T) {
	const zones = "Node 0, zone DMA\n        spanned  4095\n  start_pfn:           1\nNode 0, zone Normal\n        spanned  1000\n  start_pfn:           1048576\n" +
		"Node 0, zone Movable\n        spanned  0\n"
	if end := memoryEnd(zones); end != 1049576*page.Size {
		t.Errorf("got %d", end)
	}
}

func TestTheDirectMapIsThePartOfTheCoreThatHoldsATable(t *testing.T) {
	// As on arm64, where the memory does not start at 0
	const text, vmalloc, memory, start = 0xffff_8000_8001_0000, 0xffff_8000_9000_0000, 0xffff_1234_0000_0000, 1 << 30
	parts := []elf.Prog64{
		{Type: uint32(elf.PT_LOAD), Vaddr: text, Paddr: start + 1<<21, Memsz: 1 << 24},
		{Type: uint32(elf.PT_LOAD), Vaddr: vmalloc, Paddr: math.MaxUint64, Memsz: 1 << 40},
		{Type: uint32(elf.PT_LOAD), Vaddr: memory, Paddr: start, Memsz: 1 << 31},
	}
	header := elf.Header64{Type: uint16(elf.ET_CORE), Version: 1, Phoff: 64, Phentsize: 56, Phnum: uint16(len(parts))}
	copy(header.Ident[:], elf.ELFMAG+"\x02\x01\x01")
	var core bytes.Buffer
	path := filepath.Join(t.TempDir(), "kcore")
	if err := errors.Join(binary.Write(&core, binary.LittleEndian, header), binary.Write(&core, binary.LittleEndian, parts),
		os.WriteFile(path, core.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	for table, want := range map[uint64]uint64{memory + 1<<30: memory - start, memory + 1<<31: 0, vmalloc: 0} {
		if got, err := directMapIn(path, table); got != want || (err != nil) != (want == 0) {
			t.Errorf("for a table at %#x: got %#x, %v", table, got, err)
		}
	}
}
