package pagecache

import (
	"maps"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"
)

// machine is memory with page tables in it.
type machine struct {
	*paging
	frames    map[uint64][]uint64
	base, end uint64
}

func newMachine(format entryFormat, levels int, base, firstFrame uint64) *machine {
	m := &machine{frames: map[uint64][]uint64{}, base: base, end: firstFrame}
	m.paging = &paging{entryFormat: format, levels: levels, directMap: base, top: 64 << 30, read: func(address uint64, into *piece) bool {
		frame, ok := m.frames[(address-base)&^(pageSize-1)]
		if ok {
			copy(into[:], frame[address%pageSize/8:])
		}
		return ok
	}}
	return m
}

func (m *machine) newFrame() uint64 {
	m.end += pageSize
	m.frames[m.end] = make([]uint64, pageSize/8)
	return m.end
}

// set makes the entry of an address at a level, and the tables above it.
func (m *machine) set(top, address uint64, level int, entry uint64) {
	table, perTable := top, pageSize/8
	for at := m.levels - 1; ; at-- {
		page := address / pageSize
		for range at {
			page /= perTable
		}
		slot := &m.frames[table][page%perTable]
		if at == level {
			*slot = entry
			return
		} else if *slot == 0 {
			*slot = m.newFrame() | entryPresent | m.leafMask&^m.leafValue | 1<<63
		}
		table = m.physical(*slot)
	}
}

func drawMachine(t *rapid.T) *machine {
	format := entryFormats[rapid.SampledFrom(slices.Sorted(maps.Keys(entryFormats))).Draw(t, "architecture")]
	base := 0xffff_8000_0000_0000 + format.alignment*rapid.Uint64Range(0, 4096).Draw(t, "direct map")
	return newMachine(format, rapid.IntRange(3, 5).Draw(t, "levels"), base, pageSize*rapid.Uint64Range(0, 1<<19).Draw(t, "first frame"))
}

func TestCalibrationFindsTheDirectMapAndTheLevels(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const address, mark = 0x7f_1234_0000, 0x1122334455667788
		m := drawMachine(t)
		top, page := m.newFrame(), m.newFrame()
		m.frames[page][0] = mark
		m.set(top, address, 0, page|entryPresent)
		found := &paging{entryFormat: m.entryFormat, top: m.top, read: m.read}
		if !found.calibrate(m.base+top, address, mark, 0) || found.directMap != m.base || found.levels != m.levels {
			t.Fatalf("found %d levels at %#x", found.levels, found.directMap)
		}
		if found.calibrate(m.base+top, address, mark+1, 0) {
			t.Fatal("it found a page that is not there")
		}
	})
}

func TestStretchesHaveEveryMappedPage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMachine(t)
		top := m.newFrame()
		v := view{PageTables: m.base + top, Pid: 1, Index: rapid.Uint64Range(0, 2000).Draw(t, "offset")}
		v.Start = 1<<36 + pageSize*rapid.Uint64Range(0, 1000).Draw(t, "start")
		pages := rapid.Uint64Range(1, 1<<21).Draw(t, "pages")
		v.End = v.Start + pages*pageSize
		want := rapid.MapOf(rapid.Uint64Range(v.Index, v.endIndex()-1), rapid.Bool()).Draw(t, "young by page")
		for index, young := range want {
			m.set(top, v.addressOf(index), 0, entryPresent|map[bool]uint64{true: m.accessed}[young])
		}
		// The neighbours are other mappings.
		m.set(top, v.Start-pageSize, 0, entryPresent)
		m.set(top, v.End, 0, entryPresent)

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
		if diff := cmp.Diff(want, got); diff != "" {
			t.Fatal(diff)
		}
	})
}

func TestAHugePageIsYoungAsAWhole(t *testing.T) {
	for name, format := range entryFormats {
		m := newMachine(format, 4, 0xffff_8000_0000_0000, 0)
		top := m.newFrame()
		v := view{PageTables: m.base + top, Pid: 1, Start: 1 << 36, End: 2 << 36}
		m.set(top, v.Start, 1, 1<<30|entryPresent|format.leafValue|format.accessed)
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

func TestMemoryEnds(t *testing.T) {
	const zones = "Node 0, zone DMA\n        spanned  4095\n  start_pfn:           1\nNode 0, zone Normal\n        spanned  1000\n  start_pfn:           1048576\n" +
		"Node 0, zone Movable\n        spanned  0\n"
	if bottom, top := memoryEnds(zones); bottom != pageSize || top != 1049576*pageSize {
		t.Errorf("got %d to %d", bottom, top)
	}
}
