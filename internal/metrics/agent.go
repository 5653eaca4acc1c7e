package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
)

// Agent asks the agent about itself for each scrape, as api.AskVitals does.
type Agent func() *api.Vitals

var selfTests = []portable.SelfTest{portable.SelfTestPassed, portable.SelfTestFailed, portable.SelfTestInconclusive, portable.SelfTestNotRun}

// Describe implements prometheus.Collector, as an unchecked one.
func (Agent) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (ask Agent) Collect(out chan<- prometheus.Metric) {
	vitals, send := ask(), sender{out: out}
	send.gauge("agent_up", oneIf(vitals != nil), "1 if the agent runs and answers.")
	if vitals == nil {
		return
	}
	send.counter("agent_cpu_seconds_total", vitals.CPUSeconds, "CPU time of the agent.")
	send.gauge("agent_resident_memory_bytes", float64(vitals.ResidentBytes), "Memory of the agent's own process.")
	send.counter("agent_lost_events_total", float64(vitals.LostEvents),
		"Page cache events that came faster than the agent could take them, in all attachments, or that the kernel skipped.")
	send.gauge("memory_budget_bytes", float64(vitals.BudgetBytes), "The kernel memory that all attachments together may take: limits.max_memory.")
	for _, result := range selfTests {
		send.with(prometheus.Labels{"result": string(result)}).
			gauge("agent_self_test", oneIf(vitals.SelfTest == result), "1 for the result of the last self-test, 0 for the others.")
	}
}
