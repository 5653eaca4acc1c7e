package kernel

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/host/hooklog"
	"github.com/cachebpf/cachebpf/policies"
)

const healthPin = "health"

// healthRecord is pinned with the policy. This engine may have no agent, so whoever reads the counters judges them.
type healthRecord struct {
	Policy  string         `json:"policy"`
	Evicts  bool           `json:"evicts"`
	Monitor health.Monitor `json:"monitor"`
}

func pinHealth(dir pins.Dir, req engine.Request) error {
	usage, err := health.ReadUsage(req.Cgroup)
	if err != nil {
		return err
	}
	return dir.WriteJSON(healthPin, healthRecord{req.Policy.Name, req.Policy.Evicts(), health.NewMonitor(health.Reading{Usage: usage})})
}

// ineffective says why an active policy does not decide, if it does not, and logs a change of the verdict. dir is locked.
func ineffective(dir pins.Dir, id, cgroup, policy string, stats engine.Stats) (string, error) {
	usage, err := health.ReadUsage(cgroup)
	if err != nil {
		return "", err
	}
	reading := health.Reading{
		Events: health.EventsOf(stats.Misses, stats.Evictions, stats.FallbackEvictions), Usage: usage,
		Nested: hasPolicyBelow(cgroup), Hooked: true, Hindrance: stats.Reason,
	}
	var record healthRecord
	if err := dir.ReadJSON(healthPin, &record); errors.Is(err, fs.ErrNotExist) {
		// An earlier release attached it.
		found, err := policies.Lookup(policy)
		record = healthRecord{policy, err != nil || found.Evicts(), health.NewMonitor(reading)}
	} else if err != nil {
		return "", err
	}
	reading.Excused = !record.Evicts
	if record.Monitor.Observe(reading) {
		logVerdict(id, record)
	}
	return record.Monitor.Reason(), dir.WriteJSON(healthPin, record)
}

func logVerdict(id string, record healthRecord) {
	log := hooklog.New(io.Discard).WithField("container", id)
	if reason := record.Monitor.Reason(); reason != "" {
		log.Warnf("%s is ineffective: %s", record.Policy, reason)
	} else {
		log.Infof("%s decides again", record.Policy)
	}
}

func hasPolicyBelow(cgroup string) (found bool) {
	_ = filepath.WalkDir(cgroup, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != cgroup {
			stat, _ := os.ReadFile(filepath.Join(path, statFile)) // A cgroup without the file has no policy.
			found = found || len(stat) > 0
		}
		return nil
	})
	return found
}
