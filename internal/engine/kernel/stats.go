package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/dirlock"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/host/hooklog"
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

// Inspect also judges whether the policy decides, and logs a change of the verdict.
func (e *Engine) Inspect(spec engine.Spec, absence string) (engine.Stats, error) {
	dir, dirErr := e.Dir(spec.ID)
	// A reader waits for nobody: the holder may be an agent that has been stopped.
	held, _ := dirlock.Lock(string(dir), false)
	defer held.Close()
	stats, err := readStat(spec.Cgroup)
	if err = cmp.Or(dirErr, err); err != nil {
		return stats, err
	}
	var s state
	if err := dir.ReadState(spec, &s); errors.Is(err, engine.ErrNotAttached) {
		// Another release's policy stays in force until an agent has attached it again.
		return state{Sampled: true}.complete(spec, stats, absence), nil
	} else if err != nil {
		return stats, err
	}
	changed, err := s.judge(spec.Cgroup, stats)
	stats.Estimate = dir.ReadEstimate().Under(spec.Mode(), s.Following)
	if stats = s.complete(spec, stats, absence); err != nil || held == nil {
		return stats, err
	} else if changed {
		logVerdict(spec, s.Monitor.Reason())
	}
	return stats, dir.WriteState(spec, s)
}

func logVerdict(spec engine.Spec, reason string) {
	if log := hooklog.New(io.Discard).WithField("container", spec.ID); reason != "" {
		log.Warnf("%s is ineffective: %s", spec.Policy, reason)
	} else {
		log.Infof("%s decides again", spec.Policy)
	}
}

// judge shows the monitor the kernel's stats, and reports whether the verdict has changed.
func (s *state) judge(dir string, stats engine.Stats) (changed bool, err error) {
	usage, err := health.ReadUsage(dir)
	if stats.State != engine.Active || cgroup.IsGone(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return s.Monitor.Observe(health.Reading{
		Events: health.EventsOf(stats.Misses, stats.Evictions, stats.FallbackEvictions), Usage: usage,
		Nested: hasPolicyBelow(dir), Hooked: true, Hindrance: stats.Reason, Excused: !s.Evicts,
	}), nil
}

func hasPolicyBelow(top string) (found bool) {
	cgroup.Walk(top, func(dir string) bool {
		stat, _ := cgroup.Read(dir, statFile) // A cgroup without the file has no policy.
		found = found || dir != top && stat != ""
		return !found
	})
	return found
}

// complete adds what the kernel does not know to its stats.
func (s state) complete(spec engine.Spec, stats engine.Stats, absence string) engine.Stats {
	stats.Hits += s.Earlier.Hits
	stats.Misses += s.Earlier.Misses
	stats.Evictions += s.Earlier.Evictions
	stats.FallbackEvictions += s.Earlier.FallbackEvictions
	stats.MemoryBytes += s.Bytes
	if reason := s.Monitor.Reason(); stats.State == engine.Active && reason != "" {
		stats.State, stats.Reason = engine.Ineffective, reason
	}
	if absence != "" && spec.Controls.NeedReviews() {
		stats.Enforcement = &engine.Enforcement{Unmet: []string{"no page expires and no new file gets its rule, since " + absence}}
	}
	switch {
	case absence == "" || !s.Sampled || !stats.State.InForce():
	case spec.Mode() == engine.Fixed:
		stats.Warning = "its saving is not being estimated, since " + absence
	case s.Following == "":
		stats.State, stats.Reason = engine.Suspended, absence
	default:
		stats.Reason = cmp.Or(stats.Reason, s.Following+" stays in force whatever the workload, since "+absence)
	}
	return stats
}

func readStat(dir string) (stats engine.Stats, err error) {
	text, err := cgroup.Read(dir, statFile)
	if err != nil && !cgroup.IsGone(err) {
		return stats, err
	}
	if stats, err = parseStat(text); err != nil {
		err = fmt.Errorf("%s: %w", statFile, err)
	}
	return stats, err
}

func parseStat(text string) (engine.Stats, error) {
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
				return engine.Stats{}, err
			}
		}
	}
	return stats, nil
}
