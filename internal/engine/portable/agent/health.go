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
func (a *attachment) examine() error {
	reading, err := a.readHealth()
	if err != nil {
		return err
	}
	if a.monitor == nil {
		a.monitor = new(health.NewMonitor(reading))
	}
	if a.monitor.Observe(reading) {
		log := logrus.WithField("id", a.id).WithField("policy", a.record.Policy)
		if reason := a.monitor.Reason(); reason != "" {
			log.Warn("policy is ineffective: " + reason)
		} else {
			log.Info("policy decides again")
		}
	}
	return nil
}

// checkup is sync, and examines the policy whether or not that is due.
func (a *attachment) checkup() (status portable.Response) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.policy == nil {
		return status
	}
	err := a.round()
	if err == nil {
		err = a.examine()
	}
	if a.finishRound(err); err == nil {
		status.Ineffective, status.Admits = cmp.Or(a.probes.knownFailure(), a.monitor.Reason()), *a.record.Admits
	}
	return status
}
