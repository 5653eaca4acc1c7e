package portable

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// Store holds the attachments: each one's program, maps and Record.
const Store = pins.Store("portable1")

const recordPin = "record"

// Record is what a new agent needs to take an attachment over.
type Record struct {
	api.Spec
	// Mode is the attachment's, and Following the policy that auto has put in force, if any. Digest is then that one's.
	Mode       engine.Mode `json:"mode,omitempty"`
	Following  string      `json:"following,omitempty"`
	CgroupID   uint64      `json:"cgroup_id"`
	TablePages uint64      `json:"table_pages"`
	// CarriesOn says that the policy indexes no table by pages, so that its cache may be larger than TablePages.
	CarriesOn bool `json:"carries_on,omitempty"`
	// Tracks says that the controls need the driver to see every event, whatever the policy.
	Tracks bool `json:"tracks,omitempty"`
	// Passive policies leave eviction to the kernel.
	Passive bool `json:"passive,omitempty"`
	// Admits is as in api.Response. Records of the first release lack it.
	Admits *bool `json:"admits,omitempty"`
	// Ejected says why the policy was stopped.
	Ejected string `json:"ejected,omitempty"`
}

// InForce names the policy that is loaded.
func (r Record) InForce() string { return cmp.Or(r.Following, r.Policy) }

// StandsAside reports whether the attachment only has its pages sampled.
func (r Record) StandsAside() bool { return r.Mode != engine.Fixed && r.Following == "" && !r.Tracks }

// ReadRecord reads the record in dir.
func ReadRecord(dir pins.Dir) (record Record, err error) {
	err = dir.ReadJSON(recordPin, &record)
	return record, err
}

// Pin adds the record to a new directory of pins.
func (r Record) Pin(dir pins.Dir) error {
	err := dir.WriteJSON(recordPin, r)
	if errors.Is(err, pins.ErrTooLarge) {
		return fmt.Errorf("the cgroup's path and the parameters take %w; shorten them", err)
	}
	return err
}

// CgroupExists reports whether the cgroup is still the one that was attached to.
func (r Record) CgroupExists() bool {
	id, err := cgroup.ID(r.Cgroup)
	return err == nil && id == r.CgroupID
}

// OpenChannel opens the channel that is pinned in dir.
func OpenChannel(dir pins.Dir) (*pagecache.Channel, error) {
	m, err := ebpf.LoadPinnedMap(dir.MapPath(driver.ChannelMap), nil)
	if err != nil {
		return nil, fmt.Errorf("open the policy's channel: %w", err)
	}
	return pagecache.OpenChannel(m)
}
