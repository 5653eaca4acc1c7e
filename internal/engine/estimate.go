package engine

import (
	"cmp"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/policies"
)

// Mode says what the agent does with the sample of an attachment's pages.
type Mode string

const (
	// Fixed compares the user's policy with the kernel's own.
	Fixed Mode = ""
	// Auto puts the best policy in force.
	Auto Mode = policies.Auto
	// Observe finds the best policy, and leaves the kernel's own in force.
	Observe Mode = policies.Observe
)

// Mode goes with the policy that was asked for.
func (s Spec) Mode() Mode {
	if mode := Mode(s.Policy); mode == Auto || mode == Observe {
		return mode
	}
	return Fixed
}

// Following names the policy that auto follows once this one is loaded. It is empty for the one that stands aside, and in other modes.
func (s Spec) Following(policy *bpf.Policy) string {
	if s.Mode() == Auto && policy.Evicts() {
		return policy.Name
	}
	return ""
}

// KernelsOwn is what is chosen while the kernel's own policy does best.
const KernelsOwn = "none"

// Verdict says whether an attachment has lately saved more time than it has cost.
type Verdict string

// The verdicts. Under observe they are what auto's would be.
const (
	Gaining Verdict = "gaining"
	Neutral Verdict = "neutral"
	Losing  Verdict = "losing"
	// Learning means that the cache has yet to turn over often enough to tell.
	Learning Verdict = "learning"
)

// Estimate is what simulations on a sample of an attachment's pages say. Its bytes count since the attach.
type Estimate struct {
	// Chosen is the policy that auto follows, or that observe would. Other policies have none.
	Chosen string `json:"chosen,omitempty"`
	// Changes counts how often Chosen has changed, and Evidence is what the last change rested on.
	Changes  uint64 `json:"changes,omitempty"`
	Evidence string `json:"evidence,omitempty"`
	// SavedBytes are the disk reads saved against the kernel's own policy, or under observe
	// those that auto would have saved. It is negative for a loss, and nil if there is no estimate.
	SavedBytes *int64 `json:"saved_bytes"`
	// SavedSeconds is how long those reads would have held the container up.
	SavedSeconds *float64 `json:"saved_seconds"`
	// CPUSeconds is what the attachment has cost, in the agent and in the kernel.
	CPUSeconds *float64 `json:"cpu_seconds"`
	// Verdict is empty if there is no estimate.
	Verdict Verdict `json:"verdict,omitempty"`
	// DroppedRefaults are the pages that came back after the agent had evicted them, which Linux does not count.
	DroppedRefaults uint64 `json:"dropped_refaults"`
	// ReadBytes are the disk reads that the saving is to be held against.
	ReadBytes *uint64 `json:"read_bytes,omitempty"`
	// WastedBytes are those of them that were read ahead, and evicted unused.
	WastedBytes *uint64 `json:"wasted_bytes,omitempty"`
	// These are observe's, for a cgroup with a limit: what the kernel's own policy would have read under another.
	ReadBytesHalfMemory   *uint64 `json:"read_bytes_half_memory,omitempty"`
	ReadBytesDoubleMemory *uint64 `json:"read_bytes_double_memory,omitempty"`
	// Losing says that a fixed policy keeps reading more than the kernel's own would.
	Losing bool `json:"losing,omitempty"`
	// Warning says that the policy keeps losing, or why there is no estimate, with the fix.
	Warning string `json:"warning,omitempty"`
}

// WasteFix is what to do about read-ahead that goes unused.
const WasteFix = "set cachebpf.readahead=auto on the kernel engine, have the program advise MADV_RANDOM, or lower the disk's read_ahead_kb"

// MuchWasted reports whether so many bytes of so many that were read are worth a word.
func MuchWasted(wasted, read uint64) bool { return wasted >= 8<<20 && wasted >= read/4 }

// NewEstimate is that of an attachment which has just begun.
func NewEstimate(mode Mode) Estimate {
	e := Estimate{SavedBytes: new(int64), SavedSeconds: new(float64), CPUSeconds: new(float64), Verdict: Neutral}
	if mode != Fixed {
		e.Chosen = KernelsOwn
	}
	return e
}

// SavedShare is the part of what the kernel's own policy would have read that was saved. It is nil until something has been read.
func (e Estimate) SavedShare(mode Mode) *float64 {
	if e.SavedBytes == nil || e.ReadBytes == nil {
		return nil
	}
	kernels := float64(*e.ReadBytes)
	if mode != Observe {
		kernels += float64(*e.SavedBytes)
	}
	if kernels <= 0 {
		return nil
	}
	return new(float64(*e.SavedBytes) / kernels)
}

// Under returns the estimate with the policy that auto has in force, which is empty for the kernel's own.
func (e Estimate) Under(mode Mode, following string) Estimate {
	if mode == Auto {
		e.Chosen = cmp.Or(following, KernelsOwn)
	}
	return e
}

// Since returns the estimate with the bytes that came after an earlier one.
func (e Estimate) Since(earlier Estimate) Estimate {
	e.Changes -= min(e.Changes, earlier.Changes)
	e.SavedBytes, e.ReadBytes = growth(earlier.SavedBytes, e.SavedBytes), growth(earlier.ReadBytes, e.ReadBytes)
	e.SavedSeconds, e.CPUSeconds = growth(earlier.SavedSeconds, e.SavedSeconds), growth(earlier.CPUSeconds, e.CPUSeconds)
	e.WastedBytes, e.DroppedRefaults = growth(earlier.WastedBytes, e.WastedBytes), e.DroppedRefaults-min(e.DroppedRefaults, earlier.DroppedRefaults)
	e.ReadBytesHalfMemory = growth(earlier.ReadBytesHalfMemory, e.ReadBytesHalfMemory)
	e.ReadBytesDoubleMemory = growth(earlier.ReadBytesDoubleMemory, e.ReadBytesDoubleMemory)
	return e
}

func growth[T int64 | uint64 | float64](before, now *T) *T {
	if before == nil || now == nil {
		return now
	}
	// An agent that was killed has lost its last second, so an unsigned count can fall.
	if grown := *now - *before; *now >= *before || grown < 0 {
		return &grown
	}
	return new(T)
}
