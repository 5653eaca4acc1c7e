package portable

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable/channel"
)

// Store holds the attachments: each one's program, maps and Record.
const Store = pins.Store("portable1")

const (
	recordPin  = "record"
	recordSize = 8192
)

// Record is what a new agent needs to take an attachment over. It is JSON in a
// pinned map, so that it comes and goes with the other pins.
type Record struct {
	Spec
	CgroupID   uint64 `json:"cgroup_id"`
	TablePages uint64 `json:"table_pages"`
	// Passive policies leave eviction to the kernel.
	Passive bool `json:"passive,omitempty"`
	// Ejected says why the policy was stopped.
	Ejected string `json:"ejected,omitempty"`
}

// ReadRecord reads the record in dir.
func ReadRecord(dir pins.Dir) (Record, error) {
	var record Record
	m, err := ebpf.LoadPinnedMap(dir.Path(recordPin), nil)
	if err != nil {
		return record, fmt.Errorf("open the attachment's record: %w", err)
	}
	defer m.Close()
	data, err := m.LookupBytes(uint32(0))
	if err == nil {
		err = json.Unmarshal(bytes.TrimRight(data, "\x00"), &record)
	}
	if err != nil {
		return record, fmt.Errorf("read the attachment's record: %w", err)
	}
	return record, nil
}

// Pin adds the record to a new directory of pins.
func (r Record) Pin(dir pins.Dir) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if len(data) > recordSize {
		return fmt.Errorf("the cgroup's path and the parameters take over %d bytes; shorten them", recordSize)
	}
	m, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "cachebpf_record", Type: ebpf.Array, KeySize: 4, ValueSize: recordSize, MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: append(data, make([]byte, recordSize-len(data))...)}},
	})
	if err != nil {
		return fmt.Errorf("store the attachment's record: %w", err)
	}
	defer m.Close()
	return m.Pin(dir.Path(recordPin))
}

// CgroupExists reports whether the cgroup is still the one that was attached to.
func (r Record) CgroupExists() bool {
	id, err := cgroup.ID(r.Cgroup)
	return err == nil && id == r.CgroupID
}

// readStats reads an attachment's pins, which needs no agent.
func readStats(dir pins.Dir, agentRuns bool) (engine.Stats, error) {
	record, err := ReadRecord(dir)
	if err != nil {
		return engine.Stats{}, err
	}
	m, err := ebpf.LoadPinnedMap(dir.MapPath(channel.MapName), nil)
	if err != nil {
		return engine.Stats{}, fmt.Errorf("open the policy's channel: %w", err)
	}
	defer m.Close()
	ch, err := channel.Open(m)
	if err != nil {
		return engine.Stats{}, err
	}
	stats := ch.Counters()

	switch {
	case !record.CgroupExists():
		stats.State, stats.Reason, stats.TrackedPages = engine.Gone, engine.ReasonGone, 0
	case record.Ejected != "":
		stats.State, stats.Reason, stats.TrackedPages = engine.Ejected, record.Ejected, 0
	case !agentRuns:
		stats.State, stats.Reason = engine.Suspended, "the agent is not running; run `systemctl start cachebpf-agent`"
	case cgroup.Limit(record.Cgroup) == cgroup.Unlimited:
		stats.State, stats.Reason = engine.Waiting, "the cgroup has no memory limit; set one, and the policy will act"
	default:
		stats.State = engine.Active
	}
	stats.MemoryBytes, err = dir.MemoryBytes()
	return stats, errors.Join(err, ch.Close())
}
