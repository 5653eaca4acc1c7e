// Package engine defines what the kernel engine and the portable engine have
// in common: both put a policy in force on a cgroup and report on it.
package engine

import (
	"errors"
	"fmt"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// The engines' names, as the config and status spell them.
const (
	Kernel   = "kernel"
	Portable = "portable"
)

var (
	// ErrUnavailable means that this host cannot run the engine.
	ErrUnavailable = errors.New("engine unavailable")
	// ErrNotAttached means that the engine holds nothing under the given id.
	ErrNotAttached = errors.New("no policy is attached")
	// ErrUnsettled marks a failure of Attach that came so late that the earlier policy may be gone.
	ErrUnsettled = errors.New("the outcome is unknown")
)

// CheckBTF returns an error unless the kernel's types can be read, which both engines need.
func CheckBTF() error {
	if err := pagecache.CheckBTF(); err != nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return nil
}

// Engine runs policies. Attachments outlive the calling process.
type Engine interface {
	// Name is Kernel or Portable.
	Name() string
	// Probe returns an error that wraps ErrUnavailable, and names the cause
	// and the fix, when Attach cannot work on this host.
	Probe() error
	// Attach returns once the policy is in force. It replaces the policy held
	// under the same id. On failure that one stays and nothing else is left,
	// unless the error wraps ErrUnsettled.
	Attach(req Request) error
	// Detach frees all that is held under id. An unknown id is no error.
	Detach(id string) error
	// List returns the ids that hold anything, half-made attachments included.
	List() ([]string, error)
	// Stats reads the counters of the attachment that id has on cgroup.
	Stats(id, cgroup string) (Stats, error)
	// MarkThreads adds thread ids, as the host numbers them, to those that the
	// policy matches, or removes them.
	MarkThreads(id string, tids []int, marked bool) error
}

// Request asks for a policy on a cgroup.
type Request struct {
	// ID names the attachment. It must be usable as a file name.
	ID string
	// Cgroup is the cgroup's directory, such as /sys/fs/cgroup/system.slice/a.scope.
	Cgroup string
	Policy *bpf.Policy
	// Params are the user's values, which Policy.CheckParams accepts.
	Params map[string]string
	// Controls are settings that parse. InContainer says that their paths are a container's, and not the host's.
	Controls    controls.Settings
	InContainer bool
	// MaxPages caps the cache size that the policy's tables are made for.
	// Zero means no cap.
	MaxPages uint64
	// MaxMemory is the host's budget for all attachments, in bytes. Zero leaves it as it is.
	MaxMemory uint64
}

// State says whether an attached policy is deciding.
type State string

const (
	// Active policies choose what is evicted.
	Active State = "active"
	// Ineffective policies are attached, but the kernel decides nearly everything.
	Ineffective State = "ineffective"
	// Waiting policies have no memory limit to act on yet.
	Waiting State = "waiting"
	// Ejected policies were stopped by the watchdog.
	Ejected State = "ejected"
	// Suspended policies have no agent that answers; the kernel's policy stands in.
	Suspended State = "suspended"
	// Gone policies lost their cgroup.
	Gone State = "gone"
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
	// Misses are pages that entered the cache.
	Misses uint64 `json:"misses"`
	// Evictions are pages that the policy chose and that left the cache.
	Evictions uint64 `json:"evictions"`
	// FallbackEvictions are pages that the kernel's own policy evicted.
	FallbackEvictions uint64 `json:"fallback_evictions"`
	// LostEvents came faster than the portable engine could take them.
	LostEvents uint64 `json:"lost_events"`
	// TrackedPages are the cached pages that the engine knows now.
	TrackedPages uint64 `json:"tracked_pages"`
	// MemoryBytes is the kernel memory of the attachment's tables and maps.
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
