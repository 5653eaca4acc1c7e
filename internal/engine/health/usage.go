package health

import (
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

// Usage is what the kernel itself says about a cgroup, in bytes.
type Usage struct {
	Cached, Mapped, Dirty, Swapped uint64
	// These count up.
	Refaulted, Reclaimed, DiskRead uint64
	// Lag is how far the figures can be behind.
	Lag uint64
}

// EventsOf turns counters of pages into Events.
func EventsOf(misses, evictions, fallback uint64) Events {
	return Events{misses * page.Size, evictions * page.Size, fallback * page.Size}
}

// ReadUsage reads a cgroup's statistics.
func ReadUsage(dir string) (Usage, error) {
	stat, err := cgroup.MemoryStat(dir)
	disks, _ := cgroup.UseOfDisks(dir) // Without them, no read seems to bypass the cache.
	cached, mapped := cgroup.PageCache(stat)
	return Usage{
		Cached: cached, Mapped: mapped,
		Dirty: stat.Get("file_dirty") + stat.Get("file_writeback"), Swapped: cgroup.SwappedBytes(dir),
		Refaulted: stat.Get("workingset_refault_file") * page.Size, Reclaimed: page.Less(stat.Get("pgsteal"), stat.Get("pglazyfreed")) * page.Size,
		DiskRead: disks.ReadBytes, Lag: cgroup.Slack(cgroup.CPUs()) * page.Size,
	}, err
}
