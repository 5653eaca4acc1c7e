package headroom

import (
	"flag"
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/page"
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
			if h.Free < min(readAhead, cache/25) || h.Free > cache/4 || h.shortfall(room) > cache/3 || h.credit(room) <= 0 {
				t.Fatalf("%+v wants %d pages, and gives a credit of %d", h, h.shortfall(room), h.credit(room))
			}
			if streams := readAhead >= page.Count(streamingReadAhead); streams && h.Free < min(readAhead, cache/4) {
				t.Fatalf("%+v holds no read-ahead", h)
			} else if !streams && cache >= page.Count(32<<20) && h.Free+h.Batch > cache/50 {
				t.Fatalf("%+v is over 2%% for random reads", h)
			}
		}
	})
}

func TestHeadroomIsTheSameWithLargePages(t *testing.T) {
	defer func(actual uint64) { page.Size = actual }(page.Size)
	for _, cache := range []uint64{16 << 20, 320 << 20, 64 << 30} {
		low := func(size uint64) uint64 {
			page.Size = size
			var h headroom
			h.fit(cache/size, page.Count(1<<20))
			return h.Free * size
		}
		if small, large := low(4<<10), low(64<<10); small != large {
			t.Errorf("for %d MiB, the headroom is %d with 4 KiB pages and %d with 64 KiB", cache>>20, small, large)
		}
	}
}
