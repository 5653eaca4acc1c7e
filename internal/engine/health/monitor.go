// Package health decides whether an attached policy is what really evicts. The
// decision is a pure function of readings of the cgroup and the policy's counters.
package health

import (
	"cmp"
	"fmt"
	"math"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// minWindow is the least traffic, in bytes, that a verdict rests on.
	minWindow = 16 << 20
	// Older evictions count less: by this factor for each window of newer ones.
	decay = 0.75
	// A policy is ineffective below the first share of evictions, and recovers above the second.
	ineffectiveShare, effectiveShare = 0.1, 0.25
	// A policy is blind when it gets events for less than this share of the cgroup's traffic.
	blindShare = 1.0 / 64
	// causeShare is how much of the cache must be mapped or dirty for that to be the reason.
	causeShare = 0.1
)

// Events are a policy's counters, in bytes.
type Events struct {
	Misses, Evictions, Fallback uint64
}

func (e Events) sum() uint64 { return e.Misses + e.Evictions + e.Fallback }

// Reading is the state of an attachment at one time. Its sizes are in bytes.
type Reading struct {
	Events
	Usage
	// Foreign counts the pages that the engine could not reach because of their file system.
	Foreign    uint64
	FileSystem string
	// Observed counts those that it left alone, because someone would notice if their file were opened.
	Observed uint64
	// Unmappable says why it can evict no mapped page, if so.
	Unmappable string
	// Hindrance is what is known to hold the engine back, with the fix.
	Hindrance string
	// Excused says that eviction is meant to be the kernel's now, as under noop or with no limit.
	Excused bool
	// Nested says that a cgroup below has a policy of its own, which gets that one's events.
	Nested bool
	// Hooked says that the events come from inside the kernel, and cannot go missing.
	Hooked bool
}

// Monitor follows one attachment. It can be stored as JSON.
type Monitor struct {
	// The readings with which the present windows of evictions and of traffic began
	EvictionsSince, TrafficSince Reading
	// The recent evictions by the policy and by the kernel
	ByPolicy, ByKernel float64
	// Why the kernel evicts, and why no events arrive; empty if that is not so
	Overruled, Blind string
}

// NewMonitor starts from a first reading.
func NewMonitor(r Reading) Monitor { return Monitor{EvictionsSince: r, TrafficSince: r} }

// Reason says why the policy is ineffective, and the fix. It is empty if the policy decides.
func (m *Monitor) Reason() string { return cmp.Or(m.Blind, m.Overruled) }

// Due reports whether there have been enough evictions for a new reading to change the verdict.
func (m *Monitor) Due(now Events) bool {
	since := m.EvictionsSince
	return page.Less(now.Evictions+now.Fallback, since.Evictions+since.Fallback) >= since.window()
}

// window is a quarter of the cache: less could be one burst that outran the engine.
func (r Reading) window() uint64 { return max(minWindow, r.Cached/4) }

// Observe takes a new reading, and reports whether the policy has become ineffective or recovered.
func (m *Monitor) Observe(r Reading) (changed bool) {
	before := m.Reason()
	m.judgeEvictions(r)
	m.judgeTraffic(r)
	return (before == "") != (m.Reason() == "")
}

func (m *Monitor) judgeEvictions(r Reading) {
	if r.Excused {
		m.EvictionsSince, m.ByPolicy, m.ByKernel, m.Overruled = r, 0, 0, ""
		return
	}
	// The cache may have grown since the window began.
	since := &m.EvictionsSince
	if since.Cached = r.Cached; !m.Due(r.Events) {
		return
	}
	byPolicy, byKernel := float64(page.Less(r.Evictions, since.Evictions)), float64(page.Less(r.Fallback, since.Fallback))
	weight := math.Pow(decay, (byPolicy+byKernel)/float64(r.window()))
	m.ByPolicy, m.ByKernel = weight*m.ByPolicy+byPolicy, weight*m.ByKernel+byKernel
	switch share := m.ByPolicy / (m.ByPolicy + m.ByKernel); {
	case share < ineffectiveShare:
		m.Overruled = "the kernel makes nearly all evictions, because " + cause(*since, r, byKernel)
	case share > effectiveShare:
		m.Overruled = ""
	}
	*since = r
}

func cause(since, r Reading, byKernel float64) string {
	foreignShare := float64(page.Less(r.Foreign, since.Foreign)) / max(byKernel, 1)
	share := func(part uint64) float64 { return float64(part) / float64(max(r.Cached, 1)) }
	switch {
	case r.Hindrance != "":
		return r.Hindrance
	case float64(page.Less(r.Observed, since.Observed)) > causeShare*byKernel:
		return "the files have leases, or inotify or fanotify watches for opens, which the portable engine would set off; " +
			"watch only for changes, or use the kernel engine"
	case foreignShare > 0.5 && r.FileSystem == "bdev":
		return "the pages are a block device's or a file system's metadata, which the portable engine cannot drop; " +
			"keep the data in files, or use the kernel engine"
	case foreignShare > 0.5:
		return fmt.Sprintf("the files are on a file system (%s) where the portable engine cannot drop pages; "+
			"move them to ext4, XFS, btrfs, f2fs or erofs, mounted on the host, or use the kernel engine", r.FileSystem)
	case share(r.Dirty) > causeShare && (r.Dirty >= r.Mapped || share(r.Mapped) < 0.5):
		return "the policy's victims are dirty pages, which stay until they are written; " +
			"choose a policy that evicts old pages, such as lru, or raise the memory limit"
	case share(r.Mapped) > causeShare && r.Unmappable != "":
		return fmt.Sprintf("the cache is in mapped files, which the agent cannot page out (%s); "+
			"run it as the package does, have the program read instead of mapping, or use the kernel engine", r.Unmappable)
	case share(r.Mapped) > causeShare:
		return "the cache is in mapped files whose pages are locked, are running code or, on the portable engine, are mapped by several processes; " +
			"have the program read instead of mapping, or use the kernel engine"
	}
	return "the policy's victims are busy, or memory is taken back before the engine can act, as when the host or a shared limit is short; " +
		"give the container a memory limit of its own that the host can honour"
}

func (m *Monitor) judgeTraffic(r Reading) {
	since := m.TrafficSince
	events := page.Less(r.sum(), since.sum())
	turnover := max(page.Less(r.Refaulted, since.Refaulted), page.Less(r.Cached, since.Cached))
	// With swap in use, what was reclaimed may be anonymous memory.
	if since.Swapped == 0 && r.Swapped == 0 {
		turnover = max(turnover, page.Less(r.Reclaimed, since.Reclaimed))
	}
	traffic, enough := max(turnover, page.Less(r.DiskRead, since.DiskRead)), max(minWindow, 2*r.Lag)
	switch {
	case r.Nested || events >= minWindow/2:
		m.Blind = ""
	case traffic < enough:
		return
	case float64(events) >= blindShare*float64(traffic), r.Hooked && turnover >= enough/2:
		m.Blind = ""
	case turnover >= enough/2:
		m.Blind = "the cgroup's cache fills from disk, but no event reaches the policy; " +
			"run `cachebpf doctor`, whose self-test says whether the engine fits this kernel"
	default:
		m.Blind = "the cgroup reads from disk past the page cache, by direct I/O or swapping, so no event reaches the policy; " +
			"turn direct I/O off, or detach the policy"
	}
	m.TrafficSince = r
}
