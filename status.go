package cachebpf

import (
	"cmp"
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
	// Waiting means that there is no memory limit, and that the host has had room for all of the cache.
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

// Verdict says whether a policy has lately saved more time than it has cost. Under observe it is what auto's would be.
type Verdict string

// The verdicts.
const (
	Gaining = Verdict(engine.Gaining)
	Neutral = Verdict(engine.Neutral)
	Losing  = Verdict(engine.Losing)
	// Learning means that the cache has yet to turn over often enough to tell.
	Learning = Verdict(engine.Learning)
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
	// Refaults are pages that came back after an eviction, with those that Linux does not count.
	Refaults uint64
	// CachedBytes is the page cache now. LimitBytes is the memory limit, or 0 if there is none.
	CachedBytes, LimitBytes uint64

	// Estimated says whether SavedBytes, SavedShare and SavedSeconds are known.
	Estimated bool
	// SavedBytes are the disk reads saved against the kernel's own policy, negative for a loss.
	// Under observe they are those that auto would have saved.
	SavedBytes int64
	// SavedShare is their part of what the kernel's own would have read, and SavedSeconds how long they would have held the target up.
	SavedShare, SavedSeconds float64
	// CPUSeconds is what the policy has cost, in the agent and in the kernel.
	CPUSeconds float64
	// Verdict is empty without an estimate.
	Verdict Verdict
	// ReadBytes are the disk reads in the same time.
	ReadBytes uint64
	// Losing says that a fixed policy keeps reading more than the kernel's own would.
	Losing bool
	// Warning explains a loss or a missing estimate.
	Warning string
}

func publish(s attach.Status) Status {
	return Status{
		ID: s.ID, Name: s.Name, Cgroup: s.Cgroup,
		Policy: s.Policy, Params: s.Params, Controls: s.Controls, Chosen: s.Chosen, Engine: s.Engine, AttachedAt: s.AttachedAt,
		State: State(s.State), Reason: s.Reason,
		Hits: s.Hits, Misses: s.Misses, Evictions: s.Evictions, FallbackEvictions: s.FallbackEvictions,
		CachedBytes: s.CachedBytes, LimitBytes: s.LimitBytes, Losing: s.Losing, Warning: s.Warning,
		Estimated: s.SavedBytes != nil, SavedBytes: orZero(s.SavedBytes), SavedShare: orZero(s.SavedShare), SavedSeconds: orZero(s.SavedSeconds),
		CPUSeconds: orZero(s.CPUSeconds), Verdict: Verdict(s.Verdict), ReadBytes: orZero(s.ReadBytes), Refaults: s.Refaults,
	}
}

func orZero[T any](known *T) T { return *cmp.Or(known, new(T)) }
