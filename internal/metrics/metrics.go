// Package metrics exports the attachments' counters and the agent's health to Prometheus.
package metrics

import (
	"os"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/text"
)

// Collector reads the attachments anew for each scrape.
type Collector func() ([]attach.Status, error)

var (
	attachments = describeHost("attachments", "Policies that are attached.")
	memoryUsed  = describeHost("memory_used_bytes", "Kernel memory of all attachments together, to hold against the budget.")
	info        = describe("attachment_info", "Always 1; the labels describe the attachment.", "cgroup", "reason", "cadvisor_id")
	state       = describe("attachment_state", "1 for the state that the attachment is in, 0 for the others.", "state")
	limit       = describe("limit_bytes", "The tightest memory limit on the cgroup; absent if there is none.")

	saved    = describe("saved_bytes", "Disk reads saved against the kernel's own policy, estimated; negative for a loss. Under observe, those that auto would have saved.")
	read     = describe("read_bytes_total", "Disk reads into the cache, estimated from the same sample as the saving.")
	wasted   = describe("wasted_bytes_total", "Those of the disk reads that were read ahead, and evicted unused.")
	expected = describe("expected_read_bytes_total", "Under observe, the disk reads to expect with half or double the memory.", "memory")
	chosen   = describe("chosen_info", "Always 1; the label is the policy that auto follows, or that observe would.", "chosen")
	changes  = describe("changes_total", "Changes of the chosen policy.")
	losing   = describe("losing", "1 while a fixed policy keeps reading more from disk than the kernel's own would.")
	warning  = describe("warning_info", "Always 1, while the policy keeps losing or has no estimate; the label says which.", "warning")

	maxCache  = describe("max_cache_bytes", "The cap that max-cache sets; absent if there is none.")
	kept      = describe("kept_bytes", "Page cache that keep has set aside from the policy; absent without keep.")
	unmatched = describe("unmatched_rules", "Patterns of keep and drop that have matched no cached file.")
	unmet     = describe("unmet_controls", "Ways in which the cache controls fall short now; status names them.")

	states = []engine.State{engine.Active, engine.Ineffective, engine.Waiting, engine.Ejected, engine.Suspended, engine.Gone, engine.Unknown}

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
	for _, desc := range []*prometheus.Desc{
		attachments, memoryUsed, info, state, limit, saved, read, wasted, expected, chosen, changes, losing, warning,
		maxCache, kept, unmatched, unmet,
	} {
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
	var used uint64
	for _, status := range statuses {
		sender{out, status}.sendAll()
		used += status.MemoryBytes
	}
	out <- prometheus.MustNewConstMetric(memoryUsed, prometheus.GaugeValue, float64(used))
}

// A sender sends the metrics of one attachment.
type sender struct {
	out chan<- prometheus.Metric
	attach.Status
}

func (s sender) send(desc *prometheus.Desc, kind prometheus.ValueType, value float64, extraLabels ...string) {
	labels := append(labelsOf(s.Status), extraLabels...)
	for i, label := range labels {
		labels[i] = text.Escape(label) // Invalid UTF-8 would fail the whole scrape.
	}
	s.out <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
}

func (s sender) sendAll() {
	s.send(info, prometheus.GaugeValue, 1, s.Cgroup, s.Reason, cadvisorID(s.Status))
	for _, candidate := range states {
		s.send(state, prometheus.GaugeValue, oneIf(s.State == candidate), string(candidate))
	}
	if s.State == engine.Unknown {
		return // Zeros would look like a reset of the counters.
	}
	if s.LimitBytes != 0 {
		s.send(limit, prometheus.GaugeValue, float64(s.LimitBytes))
	}
	for _, value := range values {
		s.send(value.desc, value.kind, float64(value.of(s.Status)))
	}
	s.sendEstimate()
	s.sendEnforcement()
}

func (s sender) sendEnforcement() {
	e := s.Enforcement
	if e == nil {
		return
	}
	if e.MaxCacheBytes != 0 {
		s.send(maxCache, prometheus.GaugeValue, float64(e.MaxCacheBytes))
	}
	if s.Controls[controls.Keep] != "" {
		s.send(kept, prometheus.GaugeValue, float64(e.KeptBytes))
	}
	s.send(unmatched, prometheus.GaugeValue, float64(len(e.Unmatched)))
	s.send(unmet, prometheus.GaugeValue, float64(len(e.Unmet)))
}

func (s sender) sendEstimate() {
	if s.SavedBytes != nil {
		s.send(saved, prometheus.GaugeValue, float64(*s.SavedBytes))
	}
	if s.ReadBytes != nil {
		s.send(read, prometheus.CounterValue, float64(*s.ReadBytes))
	}
	if s.WastedBytes != nil {
		s.send(wasted, prometheus.CounterValue, float64(*s.WastedBytes))
	}
	for memory, bytes := range map[string]*uint64{"half": s.ReadBytesHalfMemory, "double": s.ReadBytesDoubleMemory} {
		if bytes != nil {
			s.send(expected, prometheus.CounterValue, float64(*bytes), memory)
		}
	}
	if s.Chosen != "" {
		s.send(chosen, prometheus.GaugeValue, 1, s.Chosen)
		s.send(changes, prometheus.CounterValue, float64(s.Changes))
	}
	s.send(losing, prometheus.GaugeValue, oneIf(s.Losing))
	if s.Warning != "" {
		s.send(warning, prometheus.GaugeValue, 1, s.Warning)
	}
}
