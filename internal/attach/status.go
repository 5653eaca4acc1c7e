package attach

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/host/container"
	"github.com/cachebpf/cachebpf/internal/record"
)

// Status describes an attachment. Its JSON form is what status --json prints.
type Status struct {
	// ID is the container's id, or "cgroup-N" for a bare cgroup.
	ID           string            `json:"container"`
	Name         string            `json:"name"`
	Cgroup       string            `json:"cgroup"`
	Policy       string            `json:"policy"`
	Params       map[string]string `json:"params,omitempty"`
	Controls     controls.Settings `json:"controls,omitempty"`
	Engine       string            `json:"engine"`
	EngineReason string            `json:"engine_reason"`
	AttachedAt   time.Time         `json:"attached_at"`
	engine.Stats
	// HitRatio, FallbackShare and SavedShare are nil until there is something to divide.
	HitRatio      *float64 `json:"hit_ratio"`
	FallbackShare *float64 `json:"fallback_share"`
	SavedShare    *float64 `json:"saved_share"`
	// Refaults are the pages that came back after an eviction: those that Linux has counted for the cgroup, and DroppedRefaults.
	Refaults    uint64 `json:"refaults"`
	CachedBytes uint64 `json:"cached_bytes"`
	// LimitBytes is zero when there is no memory limit.
	LimitBytes uint64 `json:"limit_bytes"`
}

// IsBareCgroup reports whether the policy is on a cgroup that is no container's.
func (s Status) IsBareCgroup() bool {
	return strings.HasPrefix(s.ID, record.BareCgroupPrefix)
}

// PodNames splits the name of a pod's container. Any other name is returned whole, as the container's.
func (s Status) PodNames() (namespace, pod, container string) {
	if parts := strings.Split(s.Name, "/"); len(parts) == 3 {
		return parts[0], parts[1], parts[2]
	}
	return "", "", s.Name
}

// Since returns the status with the events that were counted after an earlier one.
func (s Status) Since(earlier Status) Status {
	// A switch or a restart begins the counts anew.
	if s.AttachedAt.Equal(earlier.AttachedAt) && earlier.State != engine.Unknown {
		s.Hits -= min(s.Hits, earlier.Hits)
		s.Misses -= min(s.Misses, earlier.Misses)
		s.Evictions -= min(s.Evictions, earlier.Evictions)
		s.LostEvents -= min(s.LostEvents, earlier.LostEvents)
		s.FallbackEvictions -= min(s.FallbackEvictions, earlier.FallbackEvictions)
		s.Refaults -= min(s.Refaults, earlier.Refaults)
		s.Estimate = s.Estimate.Since(earlier.Estimate)
	}
	return s.withRatios()
}

func (s Status) withRatios() Status {
	// Without a hit, there may have been no look yet.
	if s.HitRatio = nil; s.Hits > 0 || !s.HitsEstimated {
		s.HitRatio = share(s.Hits, s.Misses)
	}
	s.FallbackShare, s.SavedShare = share(s.FallbackEvictions, s.Evictions), s.Estimate.SavedShare(s.mode())
	return s
}

func (s Status) mode() engine.Mode { return engine.Spec{Policy: s.Policy}.Mode() }

// TotalsOf is an attachment's part of the host's totals.
func TotalsOf(mode engine.Mode, e engine.Estimate) history.Totals {
	totals := history.Totals{Attachments: 1, ReadBytes: *cmp.Or(e.ReadBytes, new(uint64)), CPUSeconds: *cmp.Or(e.CPUSeconds, new(float64))}
	if mode != engine.Observe {
		totals.SavedBytes, totals.SavedSeconds = *cmp.Or(e.SavedBytes, new(int64)), *cmp.Or(e.SavedSeconds, new(float64))
	}
	return totals
}

// HostTotals adds the attachments that are listed to those that have ended.
func HostTotals(store history.Store, list []Status) (history.Totals, error) {
	totals, err := store.Totals()
	for _, s := range list {
		totals = totals.Plus(TotalsOf(s.mode(), s.Estimate))
	}
	return totals, err
}

func share(part, rest uint64) *float64 {
	if part+rest == 0 {
		return nil
	}
	return new(float64(part) / float64(part+rest))
}

// Status describes one attachment, or returns engine.ErrNotAttached.
func (m *Manager) Status(id string) (Status, error) {
	list := m.describe([]string{id}, api.Patient)
	if len(list) == 0 {
		return Status{}, fmt.Errorf("%w to %s", engine.ErrNotAttached, id)
	}
	return list[0], nil
}

// List describes the attachments of all running containers, by name.
func (m *Manager) List() ([]Status, error) {
	ids, err := m.store.IDs()
	list := m.describe(ids, api.Prompt/time.Duration(1+len(ids)/32)) // A long one spends the time on its answers.
	slices.SortStableFunc(list, func(a, b Status) int { return cmp.Compare(a.Name, b.Name) })
	return list, err
}

// describe leaves out the ids that have no attachment.
func (m *Manager) describe(ids []string, patience time.Duration) (list []Status) {
	// The agent catches up while the records and the cgroups are read.
	answer := make(chan api.Reports, 1)
	go func() { answer <- m.ask(ids, patience) }()
	var names container.Names
	records, limits := map[string]record.Record{}, cgroup.Limits{}
	for _, id := range ids {
		switch rec, err := m.Current(id); {
		case err == nil:
			records[id], list = rec, append(list, statusOf(rec, &names, limits))
		case !errors.Is(err, engine.ErrNotAttached):
			list = append(list, Status{ID: id, Stats: engine.Stats{State: engine.Unknown, Reason: err.Error()}})
		}
	}
	reports := <-answer
	var completing sync.WaitGroup
	for i, status := range list {
		if rec, readable := records[status.ID]; readable {
			completing.Go(func() {
				var err error
				if status.Stats, err = m.stats(rec, reports[rec.ID]); err != nil {
					status.Stats = engine.Stats{State: engine.Unknown, Reason: err.Error()}
				}
				status.Refaults += status.DroppedRefaults
				list[i] = status.withRatios()
			})
		}
	}
	completing.Wait()
	return list
}

func statusOf(rec record.Record, names *container.Names, limits cgroup.Limits) Status {
	status := Status{
		ID: rec.ID, Name: nameOf(rec.Target, names), Cgroup: rec.Cgroup, Policy: rec.Policy, Params: rec.Params, Controls: rec.Controls,
		Engine: rec.Engine, EngineReason: rec.EngineReason, AttachedAt: rec.AttachedAt,
	}
	stat, _ := cgroup.MemoryStat(rec.Cgroup) // A cgroup that has just gone caches nothing.
	status.CachedBytes, _ = cgroup.PageCache(stat)
	status.Refaults = stat.Get("workingset_refault_file")
	if limit := limits.Of(rec.Cgroup); limit != cgroup.Unlimited {
		status.LimitBytes = limit
	}
	return status
}

// Stats returns the state and counters of one attachment, for less than Status costs.
func (m *Manager) Stats(id string) (engine.Stats, error) {
	rec, err := m.Current(id)
	if err != nil {
		return engine.Stats{}, err
	}
	return m.stats(rec, m.ask([]string{id}, api.Patient)[id])
}

// stats goes by the pins where the agent's report has no counters.
func (m *Manager) stats(rec record.Record, report api.Report) (stats engine.Stats, err error) {
	e, err := m.engineOf(rec)
	if err != nil {
		return stats, err
	}
	spec, err := rec.Spec()
	if err != nil {
		return stats, err
	}
	if report.Stats != nil {
		stats = *report.Stats
	} else if stats, err = e.Inspect(spec, report.Absence); errors.Is(err, engine.ErrNotAttached) { // An agent will attach it again.
		stats, err = engine.Stats{State: engine.Suspended, Reason: report.Absence}, nil
	}
	if err == nil && len(rec.Controls) > 0 {
		stats.Enforcement = enforcementOf(spec, rec.Engine, stats)
	}
	return stats, err
}
