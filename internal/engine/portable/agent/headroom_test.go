package agent

import (
	"testing"

	"pgregory.net/rapid"
)

func TestHeadroomFollowsTheRateOfFilling(t *testing.T) {
	const limit = 1 << 18
	var h headroom
	settle := func(usedBeforeRound uint64) uint64 {
		for range 2000 {
			h.observe(limit, less(h.low, usedBeforeRound), 0, usedBeforeRound > h.low)
		}
		return h.low
	}
	slow, fast, slowAgain := settle(16), settle(4000), settle(16)
	if slow > 2*pages(minHeadroom) || fast < 4000 || slowAgain != slow {
		t.Errorf("the headroom went from %d to %d to %d pages", slow, fast, slowAgain)
	}
}

func TestHeadroomIsBounded(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h headroom
		limit := rapid.Uint64Range(1024, 1<<30).Draw(t, "limit")
		for range 20 {
			room := rapid.Uint64Range(0, limit).Draw(t, "room")
			h.observe(limit, room, 0, rapid.Bool().Draw(t, "overrun"))
			if h.low > limit/8 || h.shortfall(room) > limit/8+limit/32 || h.credit(room) <= 0 {
				t.Fatalf("%+v wants %d pages, and gives a credit of %d", h, h.shortfall(room), h.credit(room))
			}
		}
	})
}

func TestHeadroomIsTheSameWithLargePages(t *testing.T) {
	defer func(actual uint64) { pageSize = actual }(pageSize)
	for _, limit := range []uint64{16 << 20, 320 << 20, 64 << 30} {
		sizes := func(page uint64) [2]uint64 {
			pageSize = page
			var h headroom
			for range 2000 {
				h.observe(limit/page, h.low, 0, false)
			}
			return [2]uint64{FirstHeadroom(limit), h.low * page}
		}
		if small, large := sizes(4<<10), sizes(64<<10); small != large {
			t.Errorf("under %d MiB, the first and the least headroom are %d with 4 KiB pages and %d with 64 KiB", limit>>20, small, large)
		}
	}
}

func TestHeadroomHoldsAReadAhead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h headroom
		limit, readAhead := rapid.Uint64Range(1024, 1<<20).Draw(t, "limit"), rapid.Uint64Range(0, 8192).Draw(t, "read-ahead")
		for range 20 {
			h.observe(limit, rapid.Uint64Range(0, limit).Draw(t, "room"), readAhead, rapid.Bool().Draw(t, "overrun"))
			if h.low < min(readAhead, limit/4) || h.low > limit/4 {
				t.Fatalf("got %+v", h)
			}
		}
	})
}
