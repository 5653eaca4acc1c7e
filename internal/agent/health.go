package agent

import (
	"cmp"
	"os"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// checkupInterval is how often an attachment is examined while nothing wakes it.
	// A policy that gets no events never asks for the agent.
	checkupInterval = time.Minute
	// resizePatience ends before the client gives up.
	resizePatience = 4 * time.Second
)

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
	r.Observed, r.Hindrance = a.route.Observed()*pageSize, a.hindrance()
	if _, why := a.route.Stuck(); why != nil {
		r.Unmappable = why.Error()
	}
	r.Usage, err = health.ReadUsage(a.cgroup)
	return r, err
}

// hindrance is what is known to hold the policy back.
func (a *attachment) hindrance() string {
	switch {
	case a.quota.throttled():
		return reasonQuota
	case a.sizing.filled:
		return a.sizing.refused
	}
	return ""
}

// examine judges whether the policy decides, and logs a change of the verdict.
// A reading that fails leaves the verdict as it is: that is no fault of the policy's.
func (a *attachment) examine() {
	log := a.log()
	if hindrance := a.hindrance(); hindrance != "" && hindrance != a.logged {
		a.logged = hindrance
		log.Warn("policy is held back: " + hindrance)
	}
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

// statusUnlessStalled is status, and does not wait if that hangs at a disk itself.
func (a *attachment) statusUnlessStalled() api.Response {
	answer := make(chan api.Response, 1)
	go func() { answer <- a.status() }()
	for !a.stalled() {
		select {
		case status := <-answer:
			return status
		case <-time.After(stallTime / 4):
		}
	}
	return api.Response{Stalled: reasonStalled}
}

// status brings the policy up to date, with any new tables that it is due, and examines it.
func (a *attachment) status() api.Response {
	status, resizing := a.checkup()
	if resizing != nil {
		select {
		case <-resizing:
			status, _ = a.checkup()
		case <-time.After(resizePatience):
		}
	}
	return status
}

func (a *attachment) checkup() (status api.Response, resizing chan struct{}) {
	if !a.enterUnlessStalled() {
		return api.Response{Stalled: reasonStalled}, nil
	}
	defer a.leave()
	if a.attend(); a.policy == nil {
		return status, nil
	}
	if a.examine(); a.monitor != nil {
		status.Ineffective = a.monitor.Reason()
	}
	status.Ineffective, status.Admits = cmp.Or(a.host.probes.knownFailure(), status.Ineffective), *a.record.Admits || a.controls.Drop()
	status.Hindrance, status.Enforcement = a.hindrance(), a.unenforced
	return status, a.sizing.pending
}
