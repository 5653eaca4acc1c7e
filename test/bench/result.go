// Package bench runs workloads in containers, under the kernel's policies and under cachebpf's.
package bench

import (
	"fmt"
	"strings"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/bench/op"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// The names of the kernel's own policies.
const (
	Classic = "classic LRU"
	MGLRU   = "MGLRU"
)

// A Setting says who decides what is evicted.
type Setting struct {
	// Policies has a name for each job, or one for all. Policies run with MGLRU on.
	Policies []string `json:"policies,omitempty"`
	Engine   string   `json:"engine,omitempty"`
	Classic  bool     `json:"classic,omitempty"`
	Hint     string   `json:"hint,omitempty"`
	// Sample, unless 0, has `cachebpf record` watch the run, and keep one page in so many.
	Sample int `json:"sample,omitempty"`
}

// Name leaves out the engine.
func (s Setting) Name() string {
	switch {
	case len(s.Policies) > 0:
		return strings.Join(s.Policies, " + ")
	case s.Hint != "":
		return "FADV_" + strings.ToUpper(s.Hint)
	case s.Sample == 1:
		return "recorded"
	case s.Sample > 1:
		return "sampled"
	case s.Classic:
		return Classic
	}
	return MGLRU
}

// Result is how one job did in the measured phase of one run.
type Result struct {
	Workload string         `json:"workload"`
	Kind     workloads.Kind `json:"kind"`
	Job      string         `json:"job"`
	// Place names the lab's disk and kernel, unless they are the usual ones.
	Place string `json:"place,omitempty"`
	Setting
	Repeat int `json:"repeat"`
	// Failure is why the run has no figures, such as a kill for lack of memory.
	Failure string `json:"failure,omitempty"`
	op.Phase
	ReadBytes    int64 `json:"read_bytes"`
	WrittenBytes int64 `json:"written_bytes,omitempty"`
	// CPUSeconds is the container's, and that of the agent or the recorder.
	CPUSeconds float64 `json:"cpu_seconds"`

	DataBytes  int64 `json:"data_bytes"`
	LimitBytes int64 `json:"limit_bytes"`
	// These are from the end of the run.
	CachedBytes   int64   `json:"cached_bytes"`
	PolicyBytes   int64   `json:"policy_bytes,omitempty"`
	FallbackShare float64 `json:"fallback_share,omitempty"`
	// Estimate is what status said of the measured phase.
	Estimate *engine.Estimate `json:"estimate,omitempty"`

	// Recording is handed to the host, which keeps only the Advice on it.
	Recording []byte  `json:"recording,omitempty"`
	Advice    *Advice `json:"advice,omitempty"`
}

func (r Result) summary() string {
	if r.Failure != "" {
		return r.Failure
	}
	text := fmt.Sprintf("%.1f MiB read, %.4g operations a second", float64(r.ReadBytes)/workloads.MiB, float64(r.Ops)/r.Seconds)
	text += fmt.Sprintf(", %.2f s of CPU in %.2f, %.1f MiB written", r.CPUSeconds, r.Seconds, float64(r.WrittenBytes)/workloads.MiB)
	if e := r.Estimate; e != nil && e.SavedBytes != nil {
		text += fmt.Sprintf(", an estimated %.1f MiB saved", float64(*e.SavedBytes)/workloads.MiB)
		if e.Chosen != "" {
			text += fmt.Sprintf(", %s chosen after %d changes", e.Chosen, e.Changes)
		}
	}
	return text
}

// Advice is what `cachebpf advise` made of a recording.
type Advice struct {
	// Policy is the recommendation, or "none".
	Policy string `json:"policy"`
	// Ratios are each policy's predicted reads, against the kernel's own.
	Ratios map[string]float64 `json:"ratios"`
}
