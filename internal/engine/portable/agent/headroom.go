package agent

// pages converts a size, so that the bounds below are the same with pages of any size.
func pages(bytes uint64) uint64 { return max(1, bytes/pageSize) }

const (
	minHeadroom = 512 << 10
	// A cgroup gives up at most a twentieth of its limit, or an eighth up to this.
	smallHeadroom = 8 << 20
	minBatch      = 128 << 10
	maxBatch      = 16 << 20
	// maxCredit bounds how late the agent learns of memory that is not page cache.
	maxCredit = 64 << 20
)

// headroom is the free memory to keep under the limit, in pages. The agent is
// woken when less than low is left, and then frees a batch more than that.
type headroom struct {
	low, batch uint64
	// peak is the most that was recently used up between a wake-up and its round, beyond one read-ahead.
	peak uint64
}

// FirstHeadroom is the mean of the bytes that stay free under a limit, until the agent has learnt how fast they fill.
func FirstHeadroom(limitBytes uint64) uint64 {
	var h headroom
	h.observe(limitBytes/pageSize, 0, 0, false)
	return (h.low + h.batch/2) * pageSize
}

// observe adapts the headroom to the room that a round finds. readAhead is what
// the kernel inserts in one go, and overrun says that it had to reclaim since the last round.
func (h *headroom) observe(limit, room, readAhead uint64, overrun bool) {
	most := min(limit/8, max(limit/20, pages(smallHeadroom)))
	switch {
	case h.batch == 0:
		h.peak = pages(smallHeadroom)
	case overrun:
		h.peak = max(h.peak, less(h.low, readAhead))
	default:
		h.peak = max(less(h.peak, h.peak/128+1), less(h.low, room+readAhead))
	}
	// No agent is faster than a read-ahead, so there is room for one whatever the usual bound.
	least := min(min(pages(minHeadroom), most)+readAhead, limit/4)
	most = max(most, least, min(readAhead*3/2, limit/4))
	h.peak = min(h.peak, most)
	h.low = min(least+2*h.peak, most)
	// A large read-ahead makes each round free a batch anyway.
	h.batch = max(less(min(limit/64, pages(maxBatch)), readAhead), pages(minBatch))
}

// shortfall returns the pages to free, given the room that there is.
func (h *headroom) shortfall(room uint64) uint64 {
	if room >= h.low+h.batch/2 {
		return 0
	}
	return h.low + h.batch - room
}

// credit returns the pages that may be inserted before the next round.
func (h *headroom) credit(room uint64) int64 {
	if h.batch == 0 {
		return int64(pages(maxCredit))
	}
	spare := less(room, h.low)
	// Far from the limit, look again half way there: other memory grows unseen.
	return int64(min(max(spare/2, min(spare, h.batch), h.batch/2), pages(maxCredit)))
}
