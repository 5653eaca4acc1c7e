package kernel

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
)

const statFile = "memory.cachebpf.stat"

var gone = engine.Stats{State: engine.Gone, Reason: engine.ReasonGone}

// states maps the kernel's word for a state to ours.
var states = map[string]engine.Stats{
	"active":          {State: engine.Active},
	"ejected_barren":  {State: engine.Ejected, Reason: engine.ReasonBarren},
	"ejected_invalid": {State: engine.Ejected, Reason: engine.ReasonInvalid},
	"ejected_slow":    {State: engine.Ejected, Reason: engine.ReasonSlow},
	"replaced":        {State: engine.Ejected, Reason: "another policy was attached to its cgroup"},
	"detached":        {State: engine.Ejected, Reason: "its link was detached"},
	"gone":            gone,
	"":                gone, // a new cgroup has taken the name
}

func (k kernel) Stats(id, cgroup string) (engine.Stats, error) {
	// Before the lock, which the agent takes to change course.
	answer, absence, _ := k.agent.Sync(id) // The lock reports pins that cannot be opened.
	dir, lock, err := k.Lock(id)
	if err != nil {
		return engine.Stats{}, err
	}
	defer lock.Close()
	stats, policy, err := readStat(cgroup)
	if err != nil {
		return stats, err
	}
	if stats.State == engine.Active {
		// The cgroup may have been removed since.
		if reason, err := ineffective(dir, id, cgroup, policy, stats); err != nil && !isGone(err) {
			return stats, err
		} else if reason != "" {
			stats.State, stats.Reason = engine.Ineffective, reason
		}
	}
	answer.AddTo(&stats, dir)
	if course, err := ReadCourse(dir); err == nil { // An earlier release has pinned none.
		course.complete(&stats, absence)
	}
	maps, err := dir.MemoryBytes()
	stats.MemoryBytes += maps
	return stats, err
}

func isGone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) }

func readStat(cgroup string) (stats engine.Stats, policy string, err error) {
	text, err := os.ReadFile(filepath.Join(cgroup, statFile))
	if err != nil && !isGone(err) {
		return stats, "", err
	}
	if stats, policy, err = parseStat(string(text)); err != nil {
		err = fmt.Errorf("%s: %w", statFile, err)
	}
	return stats, policy, err
}

func parseStat(text string) (_ engine.Stats, policy string, _ error) {
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		fields[name] = value
	}
	stats, known := states[fields["state"]]
	if !known {
		stats = engine.Stats{State: engine.Ejected, Reason: "the kernel reports " + fields["state"]}
	}
	if stats.State == engine.Active && fields["over_budget"] == "1" {
		stats.Reason = engine.ReasonBudget
	}
	for name, counter := range map[string]*uint64{
		"hits": &stats.Hits, "misses": &stats.Misses,
		"evictions": &stats.Evictions, "fallback_evictions": &stats.FallbackEvictions,
		"tracked_pages": &stats.TrackedPages, "memory_bytes": &stats.MemoryBytes,
	} {
		if value, ok := fields[name]; ok {
			var err error
			if *counter, err = strconv.ParseUint(value, 10, 64); err != nil {
				return engine.Stats{}, "", err
			}
		}
	}
	return stats, fields["policy"], nil
}
