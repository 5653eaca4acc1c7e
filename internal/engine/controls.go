package engine

import (
	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/page"
)

// Enforcement says how an attachment's cache controls are doing.
type Enforcement struct {
	// MaxCacheBytes is the cap as it stands now, and KeptBytes what keep has set aside from the policy.
	MaxCacheBytes uint64 `json:"max_cache_bytes,omitempty"`
	KeptBytes     uint64 `json:"kept_bytes,omitempty"`
	// Unmatched are the rules that no cached file has matched since they were set.
	Unmatched []string `json:"unmatched,omitempty"`
	// Unmet says what was asked for and is not happening, with the cause and the fix.
	Unmet []string `json:"unmet,omitempty"`
}

// DriverControls is the part of the controls that the driver sees to on both engines.
func DriverControls(c controls.Controls) driver.Controls {
	keeps := c.Rules.Has(controls.Keep)
	return driver.Controls{Keeps: keeps, Evicts: keeps, Drops: c.Rules.Has(controls.Drop), Expires: c.MaxIdle != 0}
}

// CapBytes is a cgroup's cap now, or 0 if it has none. Without a memory limit, a share is of the host's memory.
func CapBytes(c controls.Cap, dir string) uint64 {
	if c.Share == 0 {
		return c.Bytes
	}
	return c.Under(min(cgroup.Limit(dir), HostBytes()))
}

// RoomForSwitch returns the bytes to evict just before a cgroup gets the next policy. Until that
// one has taken the cache over, the kernel would evict in its place, and kept pages are often the oldest.
func RoomForSwitch(dir string, next *ebpf.Collection) uint64 {
	var keeping driver.Keeping
	if m := next.Maps[driver.KeepingMap]; m == nil || m.Lookup(uint32(0), &keeping) != nil || keeping.Pages == 0 {
		return 0
	}
	cached, cachedErr := cgroup.CachedBytes(dir)
	used, err := cgroup.UsedBytes(dir)
	if err != nil || cachedErr != nil {
		return 0
	}
	limit := cgroup.Limit(dir)
	wanted, free := min(cached/4, page.Less(cached, keeping.Pages*page.Size)/2), page.Less(limit, used)
	return page.Less(wanted, free)
}
