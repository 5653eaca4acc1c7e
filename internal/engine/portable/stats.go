package portable

import (
	"errors"
	"io/fs"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

func (p portable) Stats(id, _ string) (engine.Stats, error) {
	dir, err := p.Dir(id)
	if err != nil {
		return engine.Stats{}, err
	}
	answer, suspended, err := p.agent.Sync(id)
	if err != nil {
		return engine.Stats{}, err
	}
	record, stats, err := readPins(dir)
	if errors.Is(err, fs.ErrNotExist) { // New tables may just have taken their place.
		record, stats, err = readPins(dir)
	}
	answer.AddTo(&stats, dir)
	switch {
	case err != nil:
	case !record.CgroupExists():
		stats.State, stats.Reason, stats.TrackedPages = engine.Gone, engine.ReasonGone, 0
	case record.Ejected != "":
		stats.State, stats.Reason, stats.TrackedPages = engine.Ejected, record.Ejected, 0
	case suspended != "":
		stats.State, stats.Reason = engine.Suspended, suspended
	case answer.Ineffective != "":
		stats.State, stats.Reason = engine.Ineffective, answer.Ineffective
	case !answer.Admits && record.Mode != engine.Observe && cgroup.Limit(record.Cgroup) == cgroup.Unlimited:
		stats.State, stats.Reason = engine.Waiting, "the cgroup has no memory limit; set one, and the policy will act"
	default:
		stats.State, stats.Reason = engine.Active, answer.Hindrance
	}
	return stats, err
}

// readPins needs no agent.
func readPins(dir pins.Dir) (Record, engine.Stats, error) {
	record, err := ReadRecord(dir)
	if err != nil {
		return record, engine.Stats{}, err
	}
	channel, err := OpenChannel(dir)
	if err != nil {
		return record, engine.Stats{}, err
	}
	c := channel.Counters()
	memory, err := dir.MemoryBytes()
	return record, engine.Stats{
		Hits: c.Hits, Misses: c.Misses, Evictions: c.Evictions, FallbackEvictions: c.FallbackEvictions,
		LostEvents: c.LostChanges + c.LostUses, TrackedPages: c.TrackedPages, MemoryBytes: memory,
	}, errors.Join(err, channel.Close())
}
