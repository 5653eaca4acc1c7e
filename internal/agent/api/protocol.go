// Package api is how other processes reach the agent: JSON over HTTP, on a socket. It is private to a release.
package api

import (
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// Socket is where the agent listens. Only root may connect.
const Socket = "/run/cachebpf/agent.sock"

// The agent's operations, by their paths. The agent sends the header of its Answer
// as soon as it has read a request, which tells a busy agent from a stopped one.
const (
	// PathAttach takes a record.Record.
	PathAttach = "/2/attach"
	// PathDetach takes an id.
	PathDetach = "/2/detach"
	// PathStatus takes a Question, and gives Reports.
	PathStatus = "/2/status"
	// PathTallies takes a TallyQuestion, and gives a pagecache.Tally for each file, or none.
	PathTallies = "/2/tallies"
	// PathVitals gives Vitals.
	PathVitals = "/2/vitals"
)

// maxRequestBytes has room for the ids of all attachments.
const maxRequestBytes = 1 << 20

// Answer is the body of every response.
type Answer[T any] struct {
	Result T
	Error  string
	// Unsettled says that the error is an engine.ErrUnsettled.
	Unsettled bool
}

// How long attachments get to bring their figures up to date.
const (
	Patient = 5 * time.Second        // one that is asked about alone
	Prompt  = 500 * time.Millisecond // those of a listing
)

// StuckTime is how long a round or a loop may go without an answer. On a crowded host, one that is sound can take seconds.
const StuckTime = 10 * time.Second

// Question asks about attachments.
type Question struct {
	IDs      []string
	Patience time.Duration
}

// Reports are by id.
type Reports map[string]Report

// Report is what the agent says of an attachment.
type Report struct {
	// Stats is nil unless the agent has it in hand. Absence then says why not, and the pins have the counters.
	Stats   *engine.Stats
	Absence string
}

// TallyQuestion asks what an attachment's sample says of some files.
type TallyQuestion struct {
	ID    string
	Files []pagecache.FileID
}

// Vitals describe the agent's own process. Counts begin at its start.
type Vitals struct {
	CPUSeconds    float64
	ResidentBytes uint64
	// BudgetBytes is limits.max_memory.
	BudgetBytes uint64
	// LostEvents includes those of attachments that have ended.
	LostEvents uint64
	SelfTest   portable.SelfTest
}

// ReadRequest reads the body of one.
func ReadRequest[T any](r io.Reader) (request T, err error) {
	if err := json.NewDecoder(io.LimitReader(r, maxRequestBytes)).Decode(&request); err != nil {
		return request, fmt.Errorf("not a JSON request of at most %d bytes: %w", maxRequestBytes, err)
	}
	return request, nil
}
