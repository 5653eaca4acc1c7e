package agent

const (
	minHeadroom = 128
	// A cgroup gives up at most a sixteenth of its limit, or an eighth up to this many pages.
	smallHeadroom = 2048
	minBatch      = 32
	maxBatch      = 4096
	// maxCredit bounds how late the agent learns of memory that is not page cache.
	maxCredit = 16384
)

// headroom is the free memory to keep under the limit, in pages. The agent is
// woken when less than low is left, and then frees a batch more than that.
type headroom struct {
	low, batch uint64
	// peak is the most that was recently used up between a wake-up and its round.
	peak uint64
}

// FirstHeadroom is the mean of the pages that stay free under a limit, until the agent has learnt how fast they fill.
func FirstHeadroom(limit uint64) uint64 {
	var h headroom
	h.observe(limit, 0, false)
	return h.low + h.batch/2
}

// observe adapts the headroom to the room that a round finds. overrun says that
// the kernel had to reclaim since the last one.
func (h *headroom) observe(limit, room uint64, overrun bool) {
	most := min(limit/8, max(limit/16, smallHeadroom))
	switch {
	case h.batch == 0:
		h.peak = smallHeadroom
	case overrun:
		h.peak = max(h.peak, h.low)
	default:
		h.peak = max(less(h.peak, h.peak/128+1), less(h.low, room))
	}
	h.peak = min(h.peak, most)
	h.low = min(minHeadroom+2*h.peak, most)
	h.batch = min(max(limit/64, minBatch), maxBatch)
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
		return maxCredit
	}
	spare := less(room, h.low)
	// Far from the limit, look again half way there: other memory grows unseen.
	return int64(min(max(spare/2, min(spare, h.batch), h.batch/2), maxCredit))
}
