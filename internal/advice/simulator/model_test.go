//go:build privileged

package simulator

import (
	"flag"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/test/tracetest"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

// textbook is a cache as a slice, with the oldest page first.
type textbook struct {
	pages   []uint32
	visited map[uint32]bool
	hand    int
}

func (c *textbook) request(policy string, page uint32, size int) (hit bool) {
	if at := slices.Index(c.pages, page); at >= 0 {
		c.visited[page] = true
		if policy == "lru" || policy == "mru" {
			c.pages = append(slices.Delete(c.pages, at, at+1), page)
		}
		return true
	}
	if len(c.pages) == size {
		victim := 0
		switch policy {
		case "mru":
			victim = size - 1
		case "sieve":
			for ; c.visited[c.pages[c.hand]]; c.hand = (c.hand + 1) % size {
				c.visited[c.pages[c.hand]] = false
			}
			if victim = c.hand; c.hand == size-1 {
				c.hand = 0
			}
		}
		c.pages = slices.Delete(c.pages, victim, victim+1)
	}
	c.pages, c.visited[page] = append(c.pages, page), false
	return false
}

// The SDK's lists, registry and iteration, through the policies that are simple enough to restate
func TestListsAgainstTheTextbook(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		policy := rapid.SampledFrom([]string{"fifo", "lru", "mru", "sieve"}).Draw(t, "policy")
		size := rapid.IntRange(1, 12).Draw(t, "size")
		requests := rapid.SliceOfN(rapid.IntRange(0, 2*size), 50, 400).Draw(t, "requests")

		model, want := textbook{visited: map[uint32]bool{}}, uint64(0)
		for _, page := range requests {
			if model.request(policy, uint32(page), size) {
				want++
			}
		}
		config := Config{Pages: uint64(size), Batch: 1}
		if policy == "mru" {
			config.Params = map[string]string{"skip": "0"}
		}
		if got := simulate(t, policy, tracetest.Generate(len(requests), func(i int) int { return requests[i] }), config); got.Hits != want {
			t.Fatalf("got %d hits, want %d", got.Hits, want)
		}
	})
}
