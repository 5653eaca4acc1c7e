package attach

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
)

// recordVersion changes when an older cachebpf would misread a record.
const recordVersion = 1

// bareCgroupPrefix starts the id of an attachment to a cgroup that is no container's.
const bareCgroupPrefix = "cgroup-"

// record is what is stored of an attachment.
type record struct {
	Version int `json:"version"`
	// ID is the container's id, or is made from the id of a bare cgroup.
	ID string `json:"id"`
	Target
	CgroupID     uint64            `json:"cgroup_id"`
	Policy       string            `json:"policy"`
	Params       map[string]string `json:"params,omitempty"`
	Controls     controls.Settings `json:"controls,omitempty"`
	MaxPages     uint64            `json:"max_pages"`
	Engine       string            `json:"engine"`
	EngineReason string            `json:"engine_reason"`
	AttachedAt   time.Time         `json:"attached_at"`
	// Declared is as in Wish.
	Declared bool `json:"declared,omitempty"`
}

func readRecord(path string) (record, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return record{}, err
	}
	var rec record
	err = json.Unmarshal(data, &rec)
	if rec.Version > recordVersion {
		return record{}, fmt.Errorf("%s has format %d, and this cachebpf reads format %d; upgrade it", path, rec.Version, recordVersion)
	}
	if err != nil || rec.Version < 1 {
		return record{}, fmt.Errorf("%s is damaged; remove it with cachebpf detach", path)
	}
	return rec, nil
}

// stopped reports whether what the policy was attached to is no more: the cgroup
// is gone or was made anew, or the container has no process left. In doubt it is not.
func (r record) stopped() bool {
	id, err := cgroup.ID(r.Cgroup)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	if id != r.CgroupID {
		return true
	}
	if r.Container == "" {
		return false
	}
	populated, err := cgroup.Populated(r.Cgroup)
	return errors.Is(err, fs.ErrNotExist) || (err == nil && !populated)
}
