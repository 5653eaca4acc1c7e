package headroom

import (
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

// CapMarks returns the size at which eviction starts, and at which it ends. A stream inserts faster than the agent wakes.
func CapMarks(limit, readAhead uint64) (high, low uint64) {
	if high = limit; readAhead >= page.Count(streamingReadAhead) {
		high -= min(readAhead+limit/32, limit/4)
	}
	return high, high - min(max(limit/16, page.Count(minBatch)), page.Count(maxBatch), limit/4)
}

// PolicyShare is the part of an excess that the policy's victims can make up. The kernel can also evict
// what several processes map, and have dirty pages written.
func PolicyShare(c cgroup.Census, tracked uint64) float64 {
	return 1 - kernelShare(cgroup.Reading{}, cgroup.Census{Cached: c.Cached, Mapped: c.Mapped + c.Dirty}, tracked, 0)
}
