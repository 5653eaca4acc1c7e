package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
)

func describeHost(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("cachebpf_"+name, help, labels, nil)
}

// describe is for a metric of one attachment.
func describe(name, help string, extraLabels ...string) *prometheus.Desc {
	return describeHost(name, help, append([]string{"id", "name", "policy", "engine", "namespace", "pod", "container"}, extraLabels...)...)
}

// labelsOf returns the values of the labels that describe gives every metric.
func labelsOf(s attach.Status) []string {
	namespace, pod, container := s.PodNames()
	return []string{s.ID, s.Name, s.Policy, s.Engine, namespace, pod, container}
}

// cadvisorID is what cAdvisor's series of the same container have as their label "id".
func cadvisorID(s attach.Status) string {
	return strings.TrimPrefix(cgroup.Scope(s.Cgroup), cgroup.Root)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
