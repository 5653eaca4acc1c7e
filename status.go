package cachebpf

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// State says whether a policy decides what is evicted. In any state but [Active], the kernel's own does.
type State string

// The states. Later releases may add more.
const (
	// Active means that the policy decides.
	Active = State(engine.Active)
	// Ineffective means that something keeps the policy from acting.
	Ineffective = State(engine.Ineffective)
	// Waiting means that the policy needs a memory limit.
	Waiting = State(engine.Waiting)
	// Ejected means that the policy misbehaved, and was stopped.
	Ejected = State(engine.Ejected)
	// Suspended means that the policy needs the agent, which is down or held up.
	Suspended = State(engine.Suspended)
	// Gone means that the cgroup has just been removed.
	Gone = State(engine.Gone)
	// Unknown means that the counters cannot be read.
	Unknown = State(engine.Unknown)
)

// Status describes a target's policy. Its counts begin at AttachedAt.
type Status struct {
	// ID is the container's id, or "cgroup-N" for any other target.
	ID string
	// Name is the container's or the service's, or empty. In a pod it is NAMESPACE/POD/CONTAINER.
	Name string
	// Cgroup is the cgroup's directory.
	Cgroup string

	Policy string
	Params map[string]string
	// Controls are the cache controls that are set, by the names of their flags, such as "max-cache".
	Controls map[string]string
	// Chosen is the policy that auto follows, or that observe would: "none" for the kernel's own.
	Chosen string
	// Engine is "kernel" or "portable".
	Engine     string
	AttachedAt time.Time

	State State
	// Reason gives the cause of the state, and the fix. It is mostly empty in [Active].
	Reason string

	// Hits are uses of cached pages that had been used before, and Misses pages that entered the cache.
	Hits, Misses uint64
	// Evictions are pages that the policy evicted, and FallbackEvictions those that the kernel's own did.
	Evictions, FallbackEvictions uint64
	// CachedBytes is the page cache now. LimitBytes is the memory limit, or 0 if there is none.
	CachedBytes, LimitBytes uint64

	// Estimated says whether SavedBytes and ReadBytes are known.
	Estimated bool
	// SavedBytes are the disk reads saved against the kernel's own policy, negative for a loss.
	// Under observe they are those that auto would have saved.
	SavedBytes int64
	// ReadBytes are the disk reads in the same time.
	ReadBytes uint64
	// Losing says that a fixed policy keeps reading more than the kernel's own would.
	Losing bool
	// Warning explains a loss or a missing estimate.
	Warning string
}

func publish(s attach.Status) Status {
	status := Status{
		ID: s.ID, Name: s.Name, Cgroup: s.Cgroup,
		Policy: s.Policy, Params: s.Params, Controls: s.Controls, Chosen: s.Chosen, Engine: s.Engine, AttachedAt: s.AttachedAt,
		State: State(s.State), Reason: s.Reason,
		Hits: s.Hits, Misses: s.Misses, Evictions: s.Evictions, FallbackEvictions: s.FallbackEvictions,
		CachedBytes: s.CachedBytes, LimitBytes: s.LimitBytes, Losing: s.Losing, Warning: s.Warning,
	}
	if s.SavedBytes != nil {
		status.Estimated, status.SavedBytes = true, *s.SavedBytes
	}
	if s.ReadBytes != nil {
		status.ReadBytes = *s.ReadBytes
	}
	return status
}
