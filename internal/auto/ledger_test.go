package auto

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

func TestReadAheadIsNoRequest(t *testing.T) {
	var events []pagecache.Sampled
	for page, fates := range [][]pagecache.Fate{
		{pagecache.PageInserted, pagecache.PageRead, pagecache.PageRead},
		{pagecache.PageInserted, pagecache.PageEvicted},
		{pagecache.PageInserted, pagecache.PageEvictedMapped},
		{pagecache.PageInserted, pagecache.PageWritten, pagecache.PageRead, pagecache.PageDeleted},
		{pagecache.PageCached, pagecache.PageReadOften},
		{pagecache.PageInserted, pagecache.PageCached},
	} {
		for _, fate := range fates {
			events = append(events, pagecache.Sampled{Page: uint32(page), Fate: fate})
		}
	}
	var l ledger
	want := lap{reads: 4, missed: 1, read: 4, wasted: 1, evicted: true, untold: 30, requests: []simulator.Request{
		request(0, trace.Reading, true), simulator.NewRequest(0, trace.Reading),
		request(3, trace.Writing, true), simulator.NewRequest(3, trace.Reading), simulator.NewRequest(3, trace.Dropping),
		simulator.NewRequest(4, trace.Reading),
	}}
	same := cmp.Comparer(func(a, b simulator.Request) bool { return a == b })
	if diff := cmp.Diff(want, l.take(events, nil), cmp.AllowUnexported(lap{}), same); diff != "" {
		t.Error(diff)
	}
	if used, _ := l.usedPages(); !cmp.Equal(used, []uint32{0, 4}) || l.capacity(10) != 12 {
		t.Errorf("the pages %v are used, and the capacity is %v", used, l.capacity(10))
	}
	if got := l.reuses(want.requests); !slices.Equal(got, []simulator.Request{want.requests[1], want.requests[5]}) {
		t.Errorf("the re-uses are %v", got)
	}
}

// Events can be lost, so they come in any order.
func TestTheLedgerAddsUp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		events := rapid.SliceOf(rapid.Custom(func(t *rapid.T) pagecache.Sampled {
			return pagecache.Sampled{Page: rapid.Uint32Max(4).Draw(t, "page"), Fate: pagecache.Fate(rapid.IntRange(0, 7).Draw(t, "fate"))}
		})).Draw(t, "events")
		var l ledger
		var inserted float64
		for _, e := range events {
			if e.Fate == pagecache.PageInserted {
				inserted++
			}
		}
		lap := l.take(events, nil)
		used, _ := l.usedPages()
		if slices.ContainsFunc(used, func(page uint32) bool { return l.unused[page] }) || lap.missed+lap.wasted > inserted || lap.missed > countReads(lap.requests) {
			t.Fatalf("%+v after %+v", l, lap)
		}
	})
}
