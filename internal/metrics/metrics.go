// Package metrics exports the attachments' counters and the agent's health to Prometheus.
package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/page"
)

// Collector reads the attachments anew for each scrape.
type Collector struct {
	List func() ([]attach.Status, error)
	// History has those that have ended.
	History history.Store
}

var verdicts = []engine.Verdict{engine.Gaining, engine.Neutral, engine.Losing, engine.Learning}

var states = []engine.State{engine.Active, engine.Ineffective, engine.Waiting, engine.Ejected, engine.Suspended, engine.Gone, engine.Unknown}

// Describe implements prometheus.Collector, as an unchecked one.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	send := sender{out: out}
	statuses, err := c.List()
	if err != nil {
		out <- prometheus.NewInvalidMetric(send.describe("attachments", ""), err)
		return
	}
	var used uint64
	for _, s := range statuses {
		namespace, pod, container := s.PodNames()
		sendAttachment(s, send.with(prometheus.Labels{
			"id": s.ID, "name": s.Name, "policy": s.Policy, "engine": s.Engine, "namespace": namespace, "pod": pod, "container": container,
		}))
		used += s.MemoryBytes
	}
	send.gauge("attachments", float64(len(statuses)), "Policies that are attached.")
	send.gauge("memory_used_bytes", float64(used), "Kernel memory of all attachments together, to hold against the budget.")
	if totals, err := attach.HostTotals(c.History, statuses); err == nil { // status gives the reason.
		send.gauge("host_read_bytes", float64(totals.ReadBytes), "Disk reads of all attachments, those that have ended included.")
		send.gauge("host_saved_bytes", float64(totals.SavedBytes), "Disk reads that they have saved; negative for a loss.")
		send.gauge("host_saved_seconds", totals.SavedSeconds, "Time that those reads would have held their containers up.")
		send.gauge("host_cpu_seconds", totals.CPUSeconds, "CPU time that they have cost.")
	}
}

func sendAttachment(s attach.Status, send sender) {
	// This is what cAdvisor's series of the same container have as their label "id".
	cadvisorID := strings.TrimPrefix(cgroup.Scope(s.Cgroup), cgroup.Root)
	send.with(prometheus.Labels{"cgroup": s.Cgroup, "reason": s.Reason, "cadvisor_id": cadvisorID}).
		gauge("attachment_info", 1, "Always 1; the labels describe the attachment.")
	for _, state := range states {
		send.with(prometheus.Labels{"state": string(state)}).
			gauge("attachment_state", oneIf(s.State == state), "1 for the state that the attachment is in, 0 for the others.")
	}
	if s.State == engine.Unknown {
		return // Zeros would look like a reset of the counters.
	}
	if s.LimitBytes != 0 {
		send.gauge("limit_bytes", float64(s.LimitBytes), "The tightest memory limit on the cgroup; absent if there is none.")
	}
	send.counter("hits_total", float64(s.Hits), "Uses of cached pages that had been used before.")
	send.counter("misses_total", float64(s.Misses), "Pages that entered the cache.")
	send.counter("evictions_total", float64(s.Evictions), "Pages that the policy chose and that left the cache.")
	send.counter("fallback_evictions_total", float64(s.FallbackEvictions), "Pages that the kernel's own policy evicted.")
	send.counter("lost_events_total", float64(s.LostEvents), "Page cache events that came faster than the portable engine could take them.")
	send.gauge("cached_bytes", float64(s.CachedBytes), "Page cache charged to the cgroup, without shared memory.")
	send.gauge("tracked_bytes", float64(s.TrackedPages*page.Size), "Page cache that the engine tracks.")
	send.gauge("policy_memory_bytes", float64(s.MemoryBytes), "Kernel memory of the policy's tables and maps.")
	send.counter("refaults_total", float64(s.Refaults), "Pages that came back after an eviction, with those that Linux does not count.")
	if s.SavedShare != nil {
		send.gauge("saved_share", *s.SavedShare, "The share of the kernel's own disk reads that was saved, since the attach.")
	}
	sendEstimate(s.Estimate, send)
	sendEnforcement(s, send)
}

func sendEnforcement(s attach.Status, send sender) {
	e := s.Enforcement
	if e == nil {
		return
	}
	if e.MaxCacheBytes != 0 {
		send.gauge("max_cache_bytes", float64(e.MaxCacheBytes), "The cap that max-cache sets; absent if there is none.")
	}
	if s.Controls[controls.Keep] != "" {
		send.gauge("kept_bytes", float64(e.KeptBytes), "Page cache that keep has set aside from the policy; absent without keep.")
	}
	send.gauge("unmatched_rules", float64(len(e.Unmatched)), "Patterns of keep and drop that have matched no cached file.")
	send.gauge("unmet_controls", float64(len(e.Unmet)), "Ways in which the cache controls fall short now; status names them.")
}

func sendEstimate(e engine.Estimate, send sender) {
	if e.SavedBytes != nil {
		send.gauge("saved_bytes", float64(*e.SavedBytes),
			"Disk reads saved against the kernel's own policy, estimated; negative for a loss. Under observe, those that auto would have saved.")
	}
	if e.SavedSeconds != nil {
		send.gauge("saved_seconds", *e.SavedSeconds, "Time that the saved reads would have held the container up; negative for a loss.")
	}
	if e.CPUSeconds != nil {
		send.counter("cpu_seconds_total", *e.CPUSeconds, "CPU time that the attachment has cost, in the agent and in the kernel.")
	}
	for i := 0; i < len(verdicts) && e.Verdict != ""; i++ {
		send.with(prometheus.Labels{"verdict": string(verdicts[i])}).
			gauge("verdict", oneIf(e.Verdict == verdicts[i]), "1 for the verdict on the recent past, by time, 0 for the others.")
	}
	if e.ReadBytes != nil {
		send.counter("read_bytes_total", float64(*e.ReadBytes), "Disk reads into the cache, estimated from the same sample as the saving.")
	}
	if e.WastedBytes != nil {
		send.counter("wasted_bytes_total", float64(*e.WastedBytes), "Those of the disk reads that were read ahead, and evicted unused.")
	}
	for memory, bytes := range map[string]*uint64{"half": e.ReadBytesHalfMemory, "double": e.ReadBytesDoubleMemory} {
		if bytes != nil {
			send.with(prometheus.Labels{"memory": memory}).
				counter("expected_read_bytes_total", float64(*bytes), "Under observe, the disk reads to expect with half or double the memory.")
		}
	}
	if e.Chosen != "" {
		send.with(prometheus.Labels{"chosen": e.Chosen}).
			gauge("chosen_info", 1, "Always 1; the label is the policy that auto follows, or that observe would.")
		send.counter("changes_total", float64(e.Changes), "Changes of the chosen policy.")
	}
	send.gauge("losing", oneIf(e.Losing), "1 while a fixed policy keeps reading more from disk than the kernel's own would.")
	if e.Warning != "" {
		send.with(prometheus.Labels{"warning": e.Warning}).
			gauge("warning_info", 1, "Always 1, while the policy keeps losing or has no estimate; the label says which.")
	}
}
