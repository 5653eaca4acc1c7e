package agent

import (
	"cmp"
	"os"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// checkupInterval is how often an attachment is examined while nothing wakes it.
// A policy that gets no events never asks for the agent.
const checkupInterval = time.Minute

var pageSize = uint64(os.Getpagesize())

func eventsOf(c pagecache.Counters) health.Events {
	return health.EventsOf(c.Misses, c.Evictions, c.FallbackEvictions)
}

func (a *attachment) readHealth() (r health.Reading, err error) {
	r.Events, r.Nested = eventsOf(a.policy.Counters()), a.wasNested.Swap(false) || a.nested.Load()
	memory, err := a.route.gauge.read()
	if err != nil {
		return r, err
	}
	r.Excused = a.record.Passive || !memory.limited() && !memory.contested
	foreign, fileSystem, err := a.route.Foreign()
	if err != nil {
		return r, err
	}
	r.Foreign, r.FileSystem = foreign*pageSize, fileSystem
	r.Usage, err = health.ReadUsage(a.cgroup)
	return r, err
}

// examine judges whether the policy decides, and logs a change of the verdict.
// A reading that fails leaves the verdict as it is: that is no fault of the policy's.
func (a *attachment) examine() {
	log := logrus.WithField("id", a.id).WithField("policy", a.record.Policy)
	reading, err := a.readHealth()
	switch {
	case err != nil:
		if a.record.CgroupExists() {
			log.WithError(err).Warn("cannot tell whether the policy decides")
		}
	case a.monitor == nil:
		a.monitor = new(health.NewMonitor(reading))
	case !a.monitor.Observe(reading):
	case a.monitor.Reason() != "":
		log.Warn("policy is ineffective: " + a.monitor.Reason())
	default:
		log.Info("policy decides again")
	}
}

// checkup is sync, and examines the policy whether or not that is due.
func (a *attachment) checkup() (status portable.Response) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.policy != nil {
		a.finishRound(a.round())
	}
	if a.policy == nil {
		return status
	}
	if a.examine(); a.monitor != nil {
		status.Ineffective = a.monitor.Reason()
	}
	status.Ineffective, status.Admits = cmp.Or(a.probes.knownFailure(), status.Ineffective), *a.record.Admits
	return status
}
