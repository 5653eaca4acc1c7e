package portable

import (
	"cmp"
	"fmt"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// A reading is no good if the agent was held up in it for so many bytes of reads: they would seem to have bypassed the cache.
const blurredReading = 4 << 20

const reasonQuota = "the container uses up its CPU quota, which also bounds the agent's work for it; raise the quota, or use the kernel engine"

// examined is what Stats knows beside the counters.
type examined struct {
	state
	// ineffective says why the policy does not decide, if it does not, and hindrance what holds back one that does.
	ineffective, hindrance string
	gone, unlimited        bool
}

func (e *examined) stats(spec engine.Spec, c pagecache.Counters, absence string) engine.Stats {
	stats := engine.Stats{
		Hits: c.Hits, Misses: c.Misses, Evictions: c.Evictions, FallbackEvictions: c.FallbackEvictions,
		LostEvents: c.LostChanges + c.LostUses, TrackedPages: c.TrackedPages, MemoryBytes: baseBytes() + e.PolicyBytes,
		HitsEstimated: spec.Mode() == engine.Auto && !e.Tracks,
	}
	switch {
	case e.gone:
		stats.State, stats.Reason, stats.TrackedPages = engine.Gone, engine.ReasonGone, 0
	case e.Ejected != "":
		stats.State, stats.Reason, stats.TrackedPages = engine.Ejected, e.Ejected, 0
	case absence != "":
		stats.State, stats.Reason = engine.Suspended, absence
	case e.ineffective != "":
		stats.State, stats.Reason = engine.Ineffective, e.ineffective
	case e.unlimited && c.FallbackEvictions+c.Evictions == 0 && !e.Admits && !spec.Controls.Drop() && spec.Mode() != engine.Observe:
		stats.State, stats.Reason = engine.Waiting, "the cgroup has no memory limit, and the host has had room for all of its cache; the policy will act once that changes"
	default:
		stats.State, stats.Reason = engine.Active, e.hindrance
	}
	return stats
}

func (a *attachment) Stats(absence string) engine.Stats {
	return a.examined.Load().stats(a.spec, a.channel.Counters(), absence)
}

func (a *attachment) Counts() (engine.Counts, error) {
	err := a.route.CountHits()
	c := a.channel.Counters()
	return engine.Counts{
		Hits: c.Hits, Misses: c.Misses, Folios: c.MissedFolios, Evictions: c.Evictions, Reclaimed: c.FallbackEvictions, Steered: c.CurbedMisses,
		Yields: a.yields.Load(),
	}, err
}

func (a *attachment) Estimate() engine.Estimate {
	return a.ReadEstimate().Under(a.spec.Mode(), a.examined.Load().Following)
}

// Inspect takes the pins of another release for none.
func (e *Engine) Inspect(spec engine.Spec, absence string) (engine.Stats, error) {
	found := examined{gone: !spec.CgroupExists()}
	dir, err := e.Dir(spec.ID)
	if err == nil {
		err = dir.ReadState(spec, &found.state)
	}
	if err != nil {
		return engine.Stats{}, err
	}
	counters, err := pagecache.PinnedCounters(dir.MapPath(driver.ChannelMap))
	stats := found.stats(spec, counters, absence)
	stats.Estimate = dir.ReadEstimate().Under(spec.Mode(), found.Following)
	return stats, err
}

func eventsOf(c pagecache.Counters) health.Events {
	return health.EventsOf(c.Misses, c.Evictions, c.FallbackEvictions)
}

// examine judges whether the policy decides.
func (a *attachment) examine() error {
	defer a.publish()
	if err := a.route.CountHits(); err != nil {
		return err
	}
	a.traffic.countSkipped(a.probes.Skipped())
	a.engine.lostEvents.Add(a.probes.NewlySkipped())
	reading, err := a.readHealth()
	switch {
	case err != nil:
		return fmt.Errorf("tell whether the policy decides: %w", err)
	case eventsOf(a.channel.Counters()).Misses > reading.Misses+blurredReading:
	case a.monitor == nil:
		a.monitor = new(health.NewMonitor(reading))
	default:
		a.monitor.Observe(reading)
	}
	return nil
}

func (a *attachment) publish() {
	e := &examined{
		state: a.state, ineffective: a.engine.probes.failure(), hindrance: a.hindrance(),
		gone: !a.spec.CgroupExists(), unlimited: cgroup.Limit(a.spec.Cgroup) == cgroup.Unlimited,
	}
	if a.monitor != nil {
		e.ineffective = cmp.Or(e.ineffective, a.monitor.Reason())
	}
	a.examined.Store(e)
}

func (a *attachment) readHealth() (r health.Reading, err error) {
	r.Events, r.Nested = eventsOf(a.channel.Counters()), a.wasNested.Swap(false) || a.below.Load() > 0
	memory, err := a.gauge.Read()
	if err != nil {
		return r, err
	}
	r.Excused = a.state.Passive || a.headroom.Yields() || !a.headroom.Bounded(memory)
	foreign, fileSystem := a.route.Foreign()
	r.Foreign, r.FileSystem = foreign*page.Size, fileSystem
	r.Observed, r.Hindrance = a.route.Observed()*page.Size, a.hindrance()
	if _, why := a.route.Stuck(); why != nil {
		r.Unmappable = why.Error()
	}
	r.Usage, err = health.ReadUsage(a.spec.Cgroup)
	return r, err
}

// hindrance is what is known to hold the policy back.
func (a *attachment) hindrance() string {
	switch {
	case a.owner.Quota.Throttled():
		return reasonQuota
	case a.sizing.filled && a.sizing.short:
		return a.growth.Load().refused
	case a.curbing.refusal != nil:
		return fmt.Sprintf("the agent cannot turn wasted read-ahead off (%v); lower the disk's read_ahead_kb", a.curbing.refusal)
	}
	return ""
}
