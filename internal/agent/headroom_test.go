package agent

import (
	"flag"
	"testing"

	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

func TestHeadroomIsBounded(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h headroom
		cache := rapid.Uint64Range(1024, 1<<30).Draw(t, "cache")
		for range 20 {
			readAhead, room := rapid.Uint64Range(0, 8192).Draw(t, "read-ahead"), rapid.Uint64Range(0, cache).Draw(t, "room")
			h.learn(rapid.Uint64Range(0, cache).Draw(t, "inserted"), rapid.Uint64Range(0, cache).Draw(t, "reclaimed"))
			h.fit(cache, readAhead)
			if h.low < min(readAhead, cache/25) || h.low > cache/4 || h.shortfall(room) > cache/3 || h.credit(room) <= 0 {
				t.Fatalf("%+v wants %d pages, and gives a credit of %d", h, h.shortfall(room), h.credit(room))
			}
			if streams := readAhead >= pages(streamingReadAhead); streams && h.low < min(readAhead, cache/4) {
				t.Fatalf("%+v holds no read-ahead", h)
			} else if !streams && cache >= pages(32<<20) && h.low+h.batch > cache/50 {
				t.Fatalf("%+v is over 2%% for random reads", h)
			}
		}
	})
}

func TestHeadroomIsTheSameWithLargePages(t *testing.T) {
	defer func(actual uint64) { pageSize = actual }(pageSize)
	for _, cache := range []uint64{16 << 20, 320 << 20, 64 << 30} {
		low := func(page uint64) uint64 {
			pageSize = page
			var h headroom
			h.fit(cache/page, pages(1<<20))
			return h.low * page
		}
		if small, large := low(4<<10), low(64<<10); small != large {
			t.Errorf("for %d MiB, the headroom is %d with 4 KiB pages and %d with 64 KiB", cache>>20, small, large)
		}
	}
}
