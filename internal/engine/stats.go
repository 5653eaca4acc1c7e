package engine

// State says whether an attached policy is deciding.
type State string

const (
	// Active policies choose what is evicted.
	Active State = "active"
	// Ineffective policies are attached, but the kernel decides nearly everything.
	Ineffective State = "ineffective"
	// Waiting policies have no memory limit, and nothing has had to be evicted yet.
	Waiting State = "waiting"
	// Ejected policies were stopped by the watchdog.
	Ejected State = "ejected"
	// Suspended policies have no agent that works for them now; the kernel's policy stands in.
	Suspended State = "suspended"
	// Gone policies lost their cgroup.
	Gone State = "gone"
	// Unknown policies have a record or counters that cannot be read.
	Unknown State = "unknown"
)

// InForce reports whether the policy is loaded and gets to propose, whatever comes of that.
func (s State) InForce() bool { return s == Active || s == Ineffective }

// Stats are an attachment's counters. Events are counted in pages.
type Stats struct {
	State State `json:"state"`
	// Reason explains any state but Active. There it says what holds the policy back, if anything.
	Reason string `json:"reason,omitempty"`
	// Hits are uses of cached pages that had been used before.
	Hits uint64 `json:"hits"`
	// HitsEstimated says that they go by short looks while the policy has no need of them.
	HitsEstimated bool `json:"hits_estimated,omitempty"`
	// Misses are pages that entered the cache.
	Misses uint64 `json:"misses"`
	// Evictions are pages that the policy chose and that left the cache.
	Evictions uint64 `json:"evictions"`
	// FallbackEvictions are pages that the kernel's own policy evicted.
	FallbackEvictions uint64 `json:"fallback_evictions"`
	// LostEvents came faster than the portable engine could take them, or were skipped by the kernel.
	LostEvents uint64 `json:"lost_events"`
	// TrackedPages are the cached pages that the engine knows now.
	TrackedPages uint64 `json:"tracked_pages"`
	// MemoryBytes is the kernel memory of the attachment's program, tables and maps.
	MemoryBytes uint64 `json:"memory_bytes"`
	Estimate
	// Enforcement is nil without controls.
	Enforcement *Enforcement `json:"enforcement,omitempty"`
}

// Why the watchdog ejects a policy, on either engine.
const (
	ReasonBarren  = "it kept proposing nothing to evict"
	ReasonInvalid = "it kept using folios or lists that are not its own"
	ReasonSlow    = "its callbacks kept running for too long"
)

// ReasonGone explains the state Gone.
const ReasonGone = "its cgroup was removed"

// ReasonBudget is given for a policy whose tables could not grow with its cache.
const ReasonBudget = "the host's memory budget is used up, so the policy tracks only part of the cache; raise limits.max_memory"
