package metrics

import (
	"maps"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachebpf/cachebpf/internal/text"
)

// A sender gives its labels to each metric. It describes a metric only as it
// sends it, so that the hook, which is the same program, pays nothing at its start.
type sender struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

// with returns a sender that has more labels.
func (s sender) with(more prometheus.Labels) sender {
	labels := prometheus.Labels{}
	maps.Copy(labels, s.labels)
	for name, value := range more {
		labels[name] = text.Escape(value) // Invalid UTF-8 would fail the whole scrape.
	}
	return sender{s.out, labels}
}

func (s sender) gauge(name string, value float64, help string) {
	s.out <- prometheus.MustNewConstMetric(s.describe(name, help), prometheus.GaugeValue, value)
}

func (s sender) counter(name string, value float64, help string) {
	s.out <- prometheus.MustNewConstMetric(s.describe(name, help), prometheus.CounterValue, value)
}

func (s sender) describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("cachebpf_"+name, help, nil, s.labels)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
