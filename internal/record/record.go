// Package record keeps what has been attached to what. That is the only state which passes from one release
// to the next: an agent that finds no pins of its own for a record attaches it again.
package record

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"
	"unicode/utf8"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/request"
)

// version changes when an older cachebpf would misread a record.
const version = 1

// BareCgroupPrefix starts the id of an attachment to a cgroup that is no container's.
const BareCgroupPrefix = "cgroup-"

// Target is what a policy is attached to.
type Target struct {
	// Container is the container's id, or empty for a bare cgroup.
	Container string `json:"container,omitempty"`
	// Cgroup is the cgroup's directory; see cgroup.OfContainer.
	Cgroup string `json:"cgroup"`
	// Name is optional. Without it, the runtime's files are asked for each report.
	Name string `json:"name,omitempty"`
	// Bundle is the OCI bundle's directory, if known.
	Bundle string `json:"bundle,omitempty"`
}

// Record is what is stored of an attachment.
type Record struct {
	Version int `json:"version"`
	// ID is the container's id, or is made from the id of a bare cgroup.
	ID string `json:"id"`
	Target
	CgroupID uint64 `json:"cgroup_id"`
	request.Request
	MaxPages     uint64    `json:"max_pages"`
	Engine       string    `json:"engine"`
	EngineReason string    `json:"engine_reason"`
	AttachedAt   time.Time `json:"attached_at"`
}

// New returns that of a target, with no request or engine yet.
func New(target Target) (Record, error) {
	if !utf8.ValidString(target.Cgroup) { // JSON would store another path.
		return Record{}, fmt.Errorf("the cgroup's name, %q, is not UTF-8; rename it", target.Cgroup)
	}
	if err := cgroup.CheckMemory(target.Cgroup); err != nil {
		return Record{}, err
	}
	cgroupID, err := cgroup.ID(target.Cgroup)
	id := cmp.Or(target.Container, fmt.Sprint(BareCgroupPrefix, cgroupID))
	return Record{Version: version, ID: id, Target: target, CgroupID: cgroupID, AttachedAt: time.Now().UTC()}, err
}

// Spec parses the record for an engine.
func (r Record) Spec() (engine.Spec, error) {
	controls, err := r.Controls.Parse()
	return engine.Spec{
		ID: r.ID, Since: r.AttachedAt, Cgroup: r.Cgroup, CgroupID: r.CgroupID,
		Policy: r.Policy, Params: r.Params, Controls: controls, InContainer: r.Container != "", MaxPages: r.MaxPages,
	}, err
}

func readRecord(path string) (Record, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return Record{}, err
	}
	var rec Record
	err = json.Unmarshal(data, &rec)
	if rec.Version > version {
		return Record{}, fmt.Errorf("%s has format %d, and this cachebpf reads format %d; upgrade it", path, rec.Version, version)
	}
	if err != nil || rec.Version < 1 {
		return Record{}, fmt.Errorf("%s is damaged; remove it with cachebpf detach", path)
	}
	return rec, nil
}

// Stopped reports whether what the policy was attached to is no more: the cgroup
// is gone or was made anew, or the container has no process left. In doubt it is not.
func (r Record) Stopped() bool {
	id, err := cgroup.ID(r.Cgroup)
	runs := id == r.CgroupID
	if err == nil && runs && r.Container != "" {
		runs, err = cgroup.Populated(r.Cgroup)
	}
	return errors.Is(err, fs.ErrNotExist) || err == nil && !runs
}
