package attach

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/host/container"
)

// Unknown is the state of an attachment whose record or counters cannot be read.
const Unknown engine.State = "unknown"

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
	// HitRatio and FallbackShare are nil until there is something to divide.
	HitRatio      *float64 `json:"hit_ratio"`
	FallbackShare *float64 `json:"fallback_share"`
	CachedBytes   uint64   `json:"cached_bytes"`
	// LimitBytes is zero when there is no memory limit.
	LimitBytes uint64 `json:"limit_bytes"`
}

// IsBareCgroup reports whether the policy is on a cgroup that is no container's.
func (s Status) IsBareCgroup() bool {
	return strings.HasPrefix(s.ID, bareCgroupPrefix)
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
	if s.AttachedAt.Equal(earlier.AttachedAt) && earlier.State != Unknown {
		s.Hits -= min(s.Hits, earlier.Hits)
		s.Misses -= min(s.Misses, earlier.Misses)
		s.Evictions -= min(s.Evictions, earlier.Evictions)
		s.LostEvents -= min(s.LostEvents, earlier.LostEvents)
		s.FallbackEvictions -= min(s.FallbackEvictions, earlier.FallbackEvictions)
		s.Estimate = s.Estimate.Since(earlier.Estimate)
	}
	return s.withRatios()
}

func (s Status) withRatios() Status {
	s.HitRatio = share(s.Hits, s.Misses)
	s.FallbackShare = share(s.FallbackEvictions, s.Evictions)
	return s
}

func share(part, rest uint64) *float64 {
	if part+rest == 0 {
		return nil
	}
	return new(float64(part) / float64(part+rest))
}

// Status describes one attachment, or returns engine.ErrNotAttached.
func (m *Manager) Status(id string) (Status, error) {
	rec, status, err := m.measure(id)
	if err != nil {
		return Status{}, err
	}
	status.Name = rec.name(new(container.Names))
	return status, nil
}

// List describes the attachments of all running containers, by name.
func (m *Manager) List() ([]Status, error) {
	ids, err := m.store.ids()
	if err != nil {
		return nil, err
	}
	// Side by side, so that an engine's slow answer for one delays no other.
	const atOnce = 32
	var all sync.WaitGroup
	turns := make(chan struct{}, atOnce)
	records, statuses, errs := make([]record, len(ids)), make([]Status, len(ids)), make([]error, len(ids))
	for i, id := range ids {
		turns <- struct{}{}
		all.Go(func() {
			records[i], statuses[i], errs[i] = m.measure(id)
			<-turns
		})
	}
	all.Wait()

	var list []Status
	var names container.Names
	for i, status := range statuses {
		if errs[i] == nil {
			status.Name = records[i].name(&names)
			list = append(list, status)
		}
	}
	slices.SortStableFunc(list, func(a, b Status) int { return cmp.Compare(a.Name, b.Name) })
	return list, nil
}

// measure returns all of a status but the name. Its only error is engine.ErrNotAttached.
func (m *Manager) measure(id string) (record, Status, error) {
	rec, err := m.current(id)
	if errors.Is(err, engine.ErrNotAttached) {
		return rec, Status{}, err
	}
	status := Status{ID: id}
	if err == nil {
		status = describe(rec)
		status.Stats, err = m.stats(rec)
	}
	if err != nil {
		status.Stats = engine.Stats{State: Unknown, Reason: err.Error()}
	}
	return rec, status.withRatios(), nil
}

func describe(rec record) Status {
	status := Status{
		ID: rec.ID, Cgroup: rec.Cgroup, Policy: rec.Policy, Params: rec.Params, Controls: rec.Controls,
		Engine: rec.Engine, EngineReason: rec.EngineReason, AttachedAt: rec.AttachedAt,
	}
	status.CachedBytes, _ = cgroup.CachedBytes(rec.Cgroup) // A cgroup that has just gone caches nothing.
	if limit := cgroup.Limit(rec.Cgroup); limit != cgroup.Unlimited {
		status.LimitBytes = limit
	}
	return status
}

// Attached reports whether id has a policy that its engine knows. If not, Attach may give it one.
func (m *Manager) Attached(id string) (bool, error) {
	_, err := m.Stats(id)
	if errors.Is(err, engine.ErrNotAttached) {
		return false, nil
	}
	return err == nil, err
}

// Stats returns the state and counters of one attachment, for less than Status costs.
func (m *Manager) Stats(id string) (engine.Stats, error) {
	rec, err := m.current(id)
	if err != nil {
		return engine.Stats{}, err
	}
	return m.stats(rec)
}

func (m *Manager) stats(rec record) (engine.Stats, error) {
	e, err := m.engineOf(rec)
	if err != nil {
		return engine.Stats{}, err
	}
	stats, err := e.Stats(rec.ID, rec.Cgroup)
	if err == nil && len(rec.Controls) > 0 {
		stats.Enforcement = enforcementOf(rec, stats)
	}
	return stats, err
}
