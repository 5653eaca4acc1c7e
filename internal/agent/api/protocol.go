package api

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// Socket is where the agent listens. Only root may connect.
const Socket = "/run/cachebpf/agent.sock"

// Greeting is what the agent sends as soon as it has read a request, however long
// the answer will take. It tells a busy agent from a stopped one, and JSON ignores it.
const Greeting = "\n"

const (
	protocolVersion = 1
	maxMessageBytes = 64 << 10
)

// Op is what a Request asks for.
type Op string

// The agent's operations.
const (
	OpAttach Op = "attach"
	OpDetach Op = "detach"
	// OpSync has the policy see all queued events, which brings its counters and its estimate up to date.
	// For an attachment of the kernel engine, it also starts or ends the sampling, as the pins say.
	OpSync Op = "sync"
	// OpTally asks what the sample says of some files.
	OpTally Op = "tally"
	// OpLoad loads a policy for the kernel engine, and holds its maps until the client hangs up.
	OpLoad Op = "load"
)

// Spec says which policy a cgroup gets. The agent looks the name up in its own catalogue.
type Spec struct {
	Cgroup   string            `json:"cgroup,omitempty"`
	Policy   string            `json:"policy,omitempty"`
	Params   map[string]string `json:"params,omitempty"`
	MaxPages uint64            `json:"max_pages,omitempty"`
	// Digest is set for a custom policy. The agent loads no other file in its place.
	Digest string `json:"digest,omitempty"`
	// These are as in engine.Request.
	Controls    controls.Settings `json:"controls,omitempty"`
	InContainer bool              `json:"in_container,omitempty"`
}

// Request is the one JSON object that a client sends on a connection.
type Request struct {
	Version int    `json:"version"`
	Op      Op     `json:"op"`
	ID      string `json:"id"`
	Spec
	Files []pagecache.FileID `json:"files,omitempty"`
	// Vitals makes OpSync ask about the agent itself. An earlier agent answers without them.
	Vitals bool `json:"vitals,omitempty"`
	// These go with OpLoad: the client's Program, and the budget as in engine.Request.
	Program   string `json:"program,omitempty"`
	MaxMemory uint64 `json:"max_memory,omitempty"`
}

// Response is the one JSON object that the agent answers with. Greeting comes before it.
type Response struct {
	Error string `json:"error,omitempty"`
	// These answer OpSync. Ineffective says why the policy does not decide, if it does not.
	Ineffective string `json:"ineffective,omitempty"`
	// Hindrance is what holds back a policy that does, and Stalled why the agent cannot work for it now.
	Hindrance string `json:"hindrance,omitempty"`
	Stalled   string `json:"stalled,omitempty"`
	// Admits says that the policy drops pages with no shortage of memory, and so needs no limit.
	Admits bool `json:"admits,omitempty"`
	// Estimate is missing where nothing is sampled. SampleBytes is the kernel memory that it takes.
	Estimate    *engine.Estimate `json:"estimate,omitempty"`
	SampleBytes uint64           `json:"sample_bytes,omitempty"`
	// Samples is set by every agent that can run auto.
	Samples bool `json:"samples,omitempty"`
	// Enforces is set by every agent that knows the cache controls. Enforcement is missing where it has no part in them.
	Enforces    bool                `json:"enforces,omitempty"`
	Enforcement *engine.Enforcement `json:"enforcement,omitempty"`
	// Tallies answer OpTally, unless nothing is sampled.
	Tallies []pagecache.Tally `json:"tallies,omitempty"`
	Vitals  *Vitals           `json:"vitals,omitempty"`
	// Maps answer OpLoad.
	Maps map[string]ebpf.MapID `json:"maps,omitempty"`
}

// AddTo completes an attachment's stats. With no estimate of its own, it gives the last that was pinned in dir.
func (r Response) AddTo(stats *engine.Stats, dir pins.Dir) {
	stats.MemoryBytes += r.SampleBytes
	stats.Enforcement = r.Enforcement
	if r.Estimate != nil {
		stats.Estimate = *r.Estimate
	} else {
		_ = dir.ReadJSON(pins.Estimate, &stats.Estimate) // An earlier release has pinned none.
	}
}

// ReadRequest reads a request of at most 64 KiB.
func ReadRequest(r io.Reader) (Request, error) {
	var req Request
	if err := json.NewDecoder(io.LimitReader(r, maxMessageBytes)).Decode(&req); err != nil {
		return req, fmt.Errorf("not a JSON request of at most %d bytes: %w", maxMessageBytes, err)
	}
	switch {
	case req.Version != protocolVersion:
		return req, fmt.Errorf("the agent speaks protocol %d, not %d; restart it with `systemctl restart cachebpf-agent`",
			protocolVersion, req.Version)
	case !slices.Contains([]Op{OpAttach, OpDetach, OpSync, OpTally, OpLoad}, req.Op):
		return req, fmt.Errorf("the agent has no operation %.32q; restart it with `systemctl restart cachebpf-agent`", req.Op)
	case req.ID == "":
		return req, fmt.Errorf("the %s request has no id", req.Op)
	}
	return req, nil
}
