package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
)

// Agent asks the agent about itself for each scrape, as api.AskVitals does.
type Agent func() *api.Vitals

var (
	agentUp       = describeHost("agent_up", "1 if the agent runs and answers.")
	agentCPU      = describeHost("agent_cpu_seconds_total", "CPU time of the agent.")
	agentResident = describeHost("agent_resident_memory_bytes", "Memory of the agent's own process.")
	agentLost     = describeHost("agent_lost_events_total", "Page cache events that came faster than the agent could take them, in all attachments, or that the kernel skipped.")
	agentSelfTest = describeHost("agent_self_test", "1 for the result of the last self-test, 0 for the others.", "result")
	memoryBudget  = describeHost("memory_budget_bytes", "The kernel memory that all attachments together may take: limits.max_memory.")

	selfTests = []portable.SelfTest{portable.SelfTestPassed, portable.SelfTestFailed, portable.SelfTestInconclusive, portable.SelfTestNotRun}
)

// Describe implements prometheus.Collector.
func (Agent) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{agentUp, agentCPU, agentResident, agentLost, agentSelfTest, memoryBudget} {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (ask Agent) Collect(out chan<- prometheus.Metric) {
	vitals := ask()
	out <- prometheus.MustNewConstMetric(agentUp, prometheus.GaugeValue, oneIf(vitals != nil))
	if vitals == nil {
		return
	}
	out <- prometheus.MustNewConstMetric(agentCPU, prometheus.CounterValue, vitals.CPUSeconds)
	out <- prometheus.MustNewConstMetric(agentResident, prometheus.GaugeValue, float64(vitals.ResidentBytes))
	out <- prometheus.MustNewConstMetric(agentLost, prometheus.CounterValue, float64(vitals.LostEvents))
	out <- prometheus.MustNewConstMetric(memoryBudget, prometheus.GaugeValue, float64(vitals.BudgetBytes))
	for _, result := range selfTests {
		out <- prometheus.MustNewConstMetric(agentSelfTest, prometheus.GaugeValue, oneIf(vitals.SelfTest == result), string(result))
	}
}
