// Package engine defines what the kernel engine and the portable engine have
// in common: both put a policy in force on a cgroup and report on it.
package engine

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/cpu"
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

// CheckupInterval is how often an attachment is examined while nothing wakes it.
// A policy that gets no events never asks for the agent.
const CheckupInterval = time.Minute

// Spec is an attachment's record, parsed: all that an engine needs to know.
type Spec struct {
	// ID names the attachment. It must be usable as a file name.
	ID string
	// Since tells it from earlier ones of that name.
	Since time.Time
	// Cgroup is the cgroup's directory, such as /sys/fs/cgroup/system.slice/a.scope.
	Cgroup   string
	CgroupID uint64
	Policy   string
	Params   map[string]string
	Controls controls.Controls
	// InContainer says that the paths in the controls are a container's, and not the host's.
	InContainer bool
	// MaxPages caps the cache size that the policy's tables are made for. Zero means no cap.
	MaxPages uint64
	// Again says that the record has been in force before, so that the threads which are marked stay so.
	Again bool
}

// SteersReadahead reports whether read-ahead is to shrink where it goes unused.
func (s Spec) SteersReadahead() bool {
	return s.Controls.Readahead.Auto || s.Mode() == Auto && !s.Controls.Readahead.IsSet()
}

// CgroupExists reports whether the cgroup is still the one that was attached to.
func (s Spec) CgroupExists() bool {
	id, err := cgroup.ID(s.Cgroup)
	return err == nil && id == s.CgroupID
}

// Owner is what an Attachment needs of the one who holds it.
type Owner struct {
	// Wake asks for a Round, and Hurry for more of the CPU. They must not block.
	Wake, Hurry func()
	Quota       *cpu.Quota
}

// Engine runs policies. Their objects are pinned, and so outlive the calling process.
type Engine interface {
	// Name is Kernel or Portable.
	Name() string
	// Probe returns an error that wraps ErrUnavailable, and names the cause and the fix, if this kernel cannot run the engine.
	Probe() error
	// Attach returns once the policy is in force. It replaces what is pinned under the same id.
	// On failure that stays and nothing else is left, unless the error wraps ErrUnsettled.
	Attach(Spec, Owner) (Attachment, error)
	// Resume takes over what an earlier process has pinned. It returns ErrNotAttached
	// unless this release has pinned that for this very Spec, and the Fault of an ejected policy.
	Resume(Spec, Owner) (Attachment, error)
	// Inspect reads the counters without an Attachment. absence says why the agent does not work for it.
	Inspect(spec Spec, absence string) (Stats, error)
	// Detach frees all that is pinned under id. An unknown id is no error.
	Detach(id string) error
	// Has reports whether id has any pins, and List returns those that do. Half-made attachments count.
	Has(id string) bool
	List() ([]string, error)
	// MarkThreads adds thread ids, as the host numbers them, to those that the
	// policy matches, or removes them.
	MarkThreads(id string, tids []int, marked bool) error
}

// Attachment is a policy in force. Round and Loaded.Install take turns, and may hang at a disk.
// So do Load and Loaded.Install. The other methods can be called at any time before Close.
type Attachment interface {
	// Round does the work that is due. An error is worth another try, unless it is the Fault for which the policy has been ejected.
	Round(Chores) (Due, error)
	// Load readies a policy for auto, or for nil the present one with tables that fit. It returns nil if there is no need.
	Load(*bpf.Policy) (Loaded, error)

	// Stats has the counters as they are now, the state as last examined, and no estimate. absence is as for Inspect, or empty.
	Stats(absence string) Stats
	// AtDisk reports whether the present Round has been waiting for a file system, and not for a CPU, for longer than this.
	AtDisk(time.Duration) bool
	// Interrupt has a Round that stays return soon.
	Interrupt()

	// Sample opens the sample of its pages, or returns nil for a policy that can save nothing. ready must not block.
	Sample(ready func()) (*pagecache.Sample, error)
	// Counts has the counters that the sample is held against.
	Counts() (Counts, error)
	// Attend says how much of the cgroup's events the sample needs from now on.
	Attend(Attention) error
	// Estimate returns the last that KeepEstimate has pinned.
	Estimate() Estimate
	KeepEstimate(Estimate) error
	// OpenRuleMaps opens driver.RuleMaps, which last for as long as the attachment.
	OpenRuleMaps() (map[string]*ebpf.Map, error)

	// Disconnect keeps the work in progress from touching the cgroup again.
	Disconnect() error
	// Close frees what this process holds, once all work has ended. The pins stay.
	Close() error
}

// Counts are pages since the attach.
type Counts struct {
	// Evictions are the policy's, and Reclaimed the kernel's own.
	Hits, Misses, Evictions, Reclaimed uint64
	// Folios are how many the Misses came in.
	Folios uint64
	// Steered grows, by about the pages that it concerns, while read-ahead is held back.
	Steered uint64
	// Yields says that the engine leaves the evicting to the kernel for a while, by design.
	Yields bool
}

// Attention is how closely a cgroup is followed while no policy needs its events.
type Attention int32

const (
	// Sampling has pages come and go. It may leave their uses out.
	Sampling Attention = iota
	// Resting only counts them, and has no sample.
	Resting
	// Watching has the uses too.
	Watching
	// Measuring also holds no further read-ahead back, so that the kernel's own reads show.
	Measuring
)

// Loaded is a policy on its way into force. It has to be closed, installed or not.
type Loaded interface {
	// Install puts it in the place of the present one, which stays on failure. The counters carry on.
	Install() error
	Close()
}

// Chores are what a Round is asked to do beside evicting.
type Chores struct {
	// Examine has it judge whether the policy decides.
	Examine bool
	// Review starts one, which shows the driver every folio. With Ages, they age.
	Review, Ages bool
	// Stay lets it go on for a few seconds, since no other work is waiting.
	Stay bool
}

// Due is what a Round has left to do.
type Due struct {
	// After is how soon the next is due, even if nothing wakes the owner.
	After time.Duration
	// Behind says that it is part of the way through the cache, so that the next is due at once.
	Behind bool
	// Reload asks for Load(nil).
	Reload bool
	// Reviewed is the CPU time of a review that has just ended, and else 0.
	Reviewed time.Duration
}
