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
			h.observe(limit, less(h.low, usedBeforeRound), usedBeforeRound > h.low)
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
			h.observe(limit, room, rapid.Bool().Draw(t, "overrun"))
			if h.low > limit/8 || h.shortfall(room) > limit/8+limit/32 || h.credit(room) <= 0 {
				t.Fatalf("%+v wants %d pages, and gives a credit of %d", h, h.shortfall(room), h.credit(room))
			}
		}
	})
}
