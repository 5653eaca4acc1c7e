// Package headroom decides how much the portable engine evicts. The kernel would evict by its own policy
// at a cgroup's limit, so a little memory is kept free under it, except in the kernel's turns. Nothing here does any I/O.
package headroom

import (
	"math"
	"time"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// Random reads leave an eightieth of the cache free, or a twentieth up to this.
	smallAllowance = 400 << 10
	// streamingReadAhead is the read-ahead from which a cgroup counts as streaming. Its
	// headroom may be a twentieth of the cache, or an eighth up to smallStreamingHeadroom.
	streamingReadAhead     = 128 << 10
	smallStreamingHeadroom = 8 << 20
	// The bounds on what is kept free beside one read-ahead, before any margin
	minSlack, maxSlack = 128 << 10, 512 << 10
	minBatch, maxBatch = 128 << 10, 16 << 20
	// The margin settles where the kernel makes one eviction in so many. A
	// stream turns the cache over often, and the kernel takes just what a policy would keep from it.
	overrunOneIn, streamingOverrunOneIn, waryOverrunOneIn = 128, 512, 4096
	// The margin starts at 1/64 of the cache, or a sixteenth up to this.
	smallFirstMargin = 2 << 20
	// longStall is how late a round may come without a reclaim in a wary cgroup.
	longStall = 64 * time.Millisecond
	// maxCredit bounds how late the agent learns of memory that is not page cache.
	maxCredit = 64 << 20
)

// headroom is the free memory to keep under the limit, in pages. The agent is
// woken when less than Free is left, and then frees a Batch more than that.
type headroom struct {
	Free, Batch uint64
	// margin is for what is inserted between a wake-up and its round.
	margin float64
	// pace is what was inserted in about the longStall before pacedAt.
	pace    float64
	pacedAt time.Time
	// Wary says that even one reclaim by the kernel would cost writes, or kept pages.
	Wary, Streaming bool
}

// Steady is the most bytes of a cache that stay free, on average, while it is read at random.
func Steady(cacheBytes uint64) uint64 {
	return max(cacheBytes/80, min(cacheBytes/20, smallAllowance))
}

// learn widens the margin by what the kernel had to reclaim, and narrows it while it need not.
func (h *headroom) learn(inserted, reclaimed uint64) {
	// One stall of the agent's may let the kernel reclaim any amount, and can at most double the margin.
	h.margin += min(float64(reclaimed), h.margin+float64(page.Count(2*minSlack)))
	oneIn := float64(overrunOneIn)
	if h.Wary {
		oneIn = waryOverrunOneIn
	} else if h.Streaming {
		oneIn = streamingOverrunOneIn
	}
	h.margin = max(0, h.margin-float64(inserted)/oneIn)
}

// notePace takes the insertions since the last call to have come evenly.
func (h *headroom) notePace(inserted uint64, now time.Time) {
	stalls := max(float64(now.Sub(h.pacedAt))/float64(longStall), 1e-9)
	h.pace, h.pacedAt = h.pace*math.Exp(-stalls)-float64(inserted)*math.Expm1(-stalls)/stalls, now
}

// fit sizes the headroom for a cache, into which the kernel inserts up to readAhead pages in one go.
func (h *headroom) fit(cache, readAhead uint64) {
	if h.Batch == 0 {
		h.margin = float64(max(cache/64, min(cache/16, page.Count(smallFirstMargin))))
	}
	// No agent is faster than a read-ahead, so there is room for one whatever the usual bound.
	least := min(readAhead+min(max(readAhead, page.Count(minSlack)), page.Count(maxSlack)), cache/4)
	most := max(min(cache/8, max(cache/20, page.Count(smallStreamingHeadroom))), least, min(readAhead*3/2, cache/4))
	if h.Wary { // It cannot wait to learn from an overrun.
		h.margin = max(h.margin, min(h.pace, float64(page.Count(smallStreamingHeadroom))))
	}
	h.margin = min(h.margin, float64(most))
	if h.Streaming = readAhead >= page.Count(streamingReadAhead); h.Streaming {
		// A large read-ahead makes each round free a batch anyway.
		h.Batch = max(page.Less(min(cache/64, page.Count(maxBatch)), readAhead), page.Count(minBatch))
	} else {
		allowance := Steady(cache*page.Size) / page.Size
		h.Batch = max(min(allowance*5/8, page.Count(maxBatch)), 1)
		most = page.Less(allowance, h.Batch/2)
	}
	h.Free = min(least+uint64(h.margin), most)
}

// widen is for a cache from which the kernel must not get to evict. It keeps as much
// free as fit allows, and enough for two read-aheads that come before the agent does.
func (h *headroom) widen(cache, readAhead uint64) {
	h.margin = float64(cache)
	h.fit(cache, readAhead)
	h.Free = max(h.Free, min(readAhead*5/2, cache/4))
}

// shortfall returns the pages to free, given the room that there is.
func (h *headroom) shortfall(room uint64) uint64 {
	if room >= h.Free+h.Batch/2 {
		return 0
	}
	return h.Free + h.Batch - room
}

// credit returns the pages that may be inserted before the next round, given the room that there is.
func (h *headroom) credit(room uint64) int64 {
	if h.Batch == 0 {
		return int64(page.Count(maxCredit))
	}
	spare := page.Less(room, h.Free)
	// Far from the limit, look again half way there: other memory grows unseen.
	return int64(min(max(spare/2, min(spare, h.Batch), h.Batch/2, 1), page.Count(maxCredit)))
}
