package attach

import (
	"cmp"
	"fmt"

	"github.com/docker/go-units"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/health"
)

// enforcementOf adds what the cgroup itself shows to what the engine has said of the controls.
func enforcementOf(spec engine.Spec, engineName string, stats engine.Stats) *engine.Enforcement {
	e := cmp.Or(stats.Enforcement, &engine.Enforcement{})
	if spec.Controls.Readahead.IsSet() && engineName == engine.Portable {
		e.Unmet = append(e.Unmet, "the portable engine cannot change the read-ahead of a mapping, or bound its size; "+
			"lower the disk's read_ahead_kb, or use the kernel engine")
	}
	e.MaxCacheBytes = engine.CapBytes(spec.Controls.Cap, spec.Cgroup)
	// The kernel engine keeps a cap whatever has become of the agent.
	if stats.State == engine.Ejected || stats.State == engine.Suspended && engineName == engine.Portable {
		e.Unmet = append(e.Unmet, fmt.Sprintf("no control is in force while it is %s", stats.State))
	} else if usage, err := health.ReadUsage(spec.Cgroup); err == nil && e.MaxCacheBytes != 0 {
		if excess := overCap(usage, e.MaxCacheBytes); excess != "" {
			e.Unmet = append(e.Unmet, excess)
		}
	}
	return e
}

// overCap says why a cache is well over its cap, if it is.
func overCap(usage health.Usage, limit uint64) string {
	if usage.Cached <= limit+max(limit/10, usage.Lag) {
		return ""
	}
	cause := "pages come faster than they can be evicted, or are locked; if that lasts, raise max-cache"
	switch excess := usage.Cached - limit; {
	case usage.Dirty >= excess:
		cause = "dirty pages stay until they are written; they go as the disk catches up"
	case usage.Mapped >= excess:
		cause = "mapped pages are in use or locked; raise max-cache"
	}
	return fmt.Sprintf("it caches %s, which is over max-cache, since %s", units.BytesSize(float64(usage.Cached)), cause)
}
