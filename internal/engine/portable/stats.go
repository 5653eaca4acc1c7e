package portable

import (
	"errors"
	"io/fs"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

const (
	syncTimeout = 5 * time.Second
	// greetingTimeout is how long the agent may be silent before it counts as stopped.
	greetingTimeout = time.Second
)

func (p portable) Stats(id, _ string) (engine.Stats, error) {
	dir, err := p.Dir(id)
	if err != nil {
		return engine.Stats{}, err
	}
	answer, suspended, err := p.sync(id)
	if err != nil {
		return engine.Stats{}, err
	}
	record, stats, err := readPins(dir)
	if errors.Is(err, fs.ErrNotExist) { // New tables may just have taken their place.
		record, stats, err = readPins(dir)
	}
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
	case !answer.Admits && cgroup.Limit(record.Cgroup) == cgroup.Unlimited:
		stats.State, stats.Reason = engine.Waiting, "the cgroup has no memory limit; set one, and the policy will act"
	default:
		stats.State, stats.Reason = engine.Active, answer.Hindrance
	}
	return stats, err
}

// sync has the agent bring id's counters up to date, or says why there is no agent to do so.
func (p portable) sync(id string) (answer Response, suspended string, err error) {
	const silent = "the agent does not answer, as if stopped or frozen; run `systemctl restart cachebpf-agent`"
	agentRuns, err := unlessAgentRuns(func() error { return nil })
	if err != nil || !agentRuns {
		return answer, "the agent is not running; run `systemctl start cachebpf-agent`", err
	}
	// One wait is enough for all the attachments of a listing.
	if at := p.silentAt.Load(); at != nil && time.Since(*at) < greetingTimeout {
		return answer, silent, nil
	}
	answer, err = call(Request{Op: OpSync, ID: id}, greetingTimeout, syncTimeout)
	if errors.Is(err, errSilent) {
		p.silentAt.Store(new(time.Now()))
		return answer, silent, nil
	}
	// After any other failure, the counters are at worst one queue behind.
	return answer, answer.Stalled, nil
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
