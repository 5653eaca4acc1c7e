// Package metrics exports the attachments' counters to Prometheus.
package metrics

import (
	"os"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/text"
)

// Collector reads the attachments anew for each scrape.
type Collector func() ([]attach.Status, error)

func describe(name, help string, extraLabels ...string) *prometheus.Desc {
	// id and name are what cAdvisor has too; Kubernetes' scrapers set "container" themselves.
	labels := append([]string{"id", "name", "policy", "engine"}, extraLabels...)
	return prometheus.NewDesc("cachebpf_"+name, help, labels, nil)
}

var (
	attachments = prometheus.NewDesc("cachebpf_attachments", "Policies that are attached.", nil, nil)
	info        = describe("attachment_info", "Always 1; the labels describe the attachment.", "cgroup", "reason")
	state       = describe("attachment_state", "1 for the state that the attachment is in, 0 for the others.", "state")
	limit       = describe("limit_bytes", "The tightest memory limit on the cgroup; absent if there is none.")

	states = []engine.State{engine.Active, engine.Ineffective, engine.Waiting, engine.Ejected, engine.Suspended, engine.Gone, attach.Unknown}

	values = []struct {
		desc *prometheus.Desc
		kind prometheus.ValueType
		of   func(attach.Status) uint64
	}{
		{describe("hits_total", "Uses of cached pages that had been used before."),
			prometheus.CounterValue, func(s attach.Status) uint64 { return s.Hits }},
		{describe("misses_total", "Pages that entered the cache."),
			prometheus.CounterValue, func(s attach.Status) uint64 { return s.Misses }},
		{describe("evictions_total", "Pages that the policy chose and that left the cache."),
			prometheus.CounterValue, func(s attach.Status) uint64 { return s.Evictions }},
		{describe("fallback_evictions_total", "Pages that the kernel's own policy evicted."),
			prometheus.CounterValue, func(s attach.Status) uint64 { return s.FallbackEvictions }},
		{describe("lost_events_total", "Page cache events that came faster than the portable engine could take them."),
			prometheus.CounterValue, func(s attach.Status) uint64 { return s.LostEvents }},
		{describe("cached_bytes", "Page cache charged to the cgroup, without shared memory."),
			prometheus.GaugeValue, func(s attach.Status) uint64 { return s.CachedBytes }},
		{describe("tracked_bytes", "Page cache that the engine tracks."),
			prometheus.GaugeValue, func(s attach.Status) uint64 { return s.TrackedPages * uint64(os.Getpagesize()) }},
		{describe("policy_memory_bytes", "Kernel memory of the policy's tables and maps."),
			prometheus.GaugeValue, func(s attach.Status) uint64 { return s.MemoryBytes }},
	}
)

// Describe implements prometheus.Collector.
func (Collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{attachments, info, state, limit} {
		out <- desc
	}
	for _, value := range values {
		out <- value.desc
	}
}

// Collect implements prometheus.Collector.
func (list Collector) Collect(out chan<- prometheus.Metric) {
	statuses, err := list()
	if err != nil {
		out <- prometheus.NewInvalidMetric(attachments, err)
		return
	}
	out <- prometheus.MustNewConstMetric(attachments, prometheus.GaugeValue, float64(len(statuses)))
	for _, status := range statuses {
		collect(out, status)
	}
}

func collect(out chan<- prometheus.Metric, s attach.Status) {
	send := func(desc *prometheus.Desc, kind prometheus.ValueType, value uint64, extraLabels ...string) {
		labels := append([]string{s.ID, s.Name, s.Policy, s.Engine}, extraLabels...)
		for i, label := range labels {
			labels[i] = text.Escape(label) // Invalid UTF-8 would fail the whole scrape.
		}
		out <- prometheus.MustNewConstMetric(desc, kind, float64(value), labels...)
	}
	send(info, prometheus.GaugeValue, 1, s.Cgroup, s.Reason)
	for _, candidate := range states {
		var is uint64
		if s.State == candidate {
			is = 1
		}
		send(state, prometheus.GaugeValue, is, string(candidate))
	}
	if s.State == attach.Unknown {
		return // Zeros would look like a reset of the counters.
	}
	if s.LimitBytes != 0 {
		send(limit, prometheus.GaugeValue, s.LimitBytes)
	}
	for _, value := range values {
		send(value.desc, value.kind, value.of(s))
	}
}
