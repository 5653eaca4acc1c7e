package metrics

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/prometheus/common/expfmt"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/history"
)

func scrape(collector prometheus.Collector) (string, error) {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(collector)
	families, err := registry.Gather()
	var out strings.Builder
	for _, family := range families {
		_, _ = expfmt.MetricFamilyToText(&out, family)
	}
	return out.String(), err
}

// wantLines returns the scrape. In a line, L stands for the labels of the container "a".
func wantLines(t *testing.T, collector prometheus.Collector, lines ...string) string {
	t.Helper()
	got, err := scrape(collector)
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range lines {
		if name, rest, found := strings.Cut(want, "{L"); found {
			extra, value, _ := strings.Cut(rest, "}")
			labels := strings.Split(`container="web",engine="kernel",id="a",name="shop/web-0/web",namespace="shop",pod="web-0",policy="mru"`+extra, ",")
			slices.Sort(labels)
			want = name + "{" + strings.Join(labels, ",") + "}" + value
		}
		if !strings.Contains(got, "\ncachebpf_"+want+"\n") {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
	if problems, err := promlint.New(strings.NewReader(got)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
	return got
}

func TestScrape(t *testing.T) {
	got := wantLines(t, Collector{History: history.Store(t.TempDir()), List: func() ([]attach.Status, error) {
		return []attach.Status{
			{
				ID: "a", Name: "shop/web-0/web", Policy: "mru", Engine: "kernel", Cgroup: "/sys/fs/cgroup/crio-a.scope/container",
				SavedShare: new(-0.5), Refaults: 16, CachedBytes: 5, LimitBytes: 6, Controls: map[string]string{"keep": "a"}, Stats: engine.Stats{
					Enforcement: &engine.Enforcement{MaxCacheBytes: 13, KeptBytes: 14, Unmatched: []string{"keep=a"}},
					State:       engine.Ejected, Reason: "why", Hits: 1, Misses: 2, Evictions: 3, FallbackEvictions: 4, MemoryBytes: 7, LostEvents: 8,
					Estimate: engine.Estimate{
						Chosen: "arc", Changes: 9, SavedBytes: new(int64(-10)), ReadBytes: new(uint64(11)), WastedBytes: new(uint64(15)),
						ReadBytesHalfMemory: new(uint64(12)), Warning: "it loses", Losing: true,
						SavedSeconds: new(-1.5), CPUSeconds: new(2.5), Verdict: engine.Losing,
					},
				},
			},
			{ID: "b", Name: "\"}\n\xff", Stats: engine.Stats{State: engine.Unknown}},
		}, nil
	}},
		"attachments 2", "memory_used_bytes 7", "hits_total{L} 1", "misses_total{L} 2", "evictions_total{L} 3", "fallback_evictions_total{L} 4",
		"cached_bytes{L} 5", "limit_bytes{L} 6", "policy_memory_bytes{L} 7", "lost_events_total{L} 8", `attachment_state{L,state="ineffective"} 0`,
		`attachment_state{L,state="ejected"} 1`, `attachment_state{L,state="active"} 0`,
		`attachment_info{L,cadvisor_id="/crio-a.scope",cgroup="/sys/fs/cgroup/crio-a.scope/container",reason="why"} 1`,
		"changes_total{L} 9", "saved_bytes{L} -10", "read_bytes_total{L} 11", `chosen_info{L,chosen="arc"} 1`, `warning_info{L,warning="it loses"} 1`,
		"max_cache_bytes{L} 13", "kept_bytes{L} 14", "wasted_bytes_total{L} 15", "unmatched_rules{L} 1", "unmet_controls{L} 0",
		`expected_read_bytes_total{L,memory="half"} 12`, "losing{L} 1",
		"saved_share{L} -0.5", "saved_seconds{L} -1.5", "cpu_seconds_total{L} 2.5", "refaults_total{L} 16",
		`verdict{L,verdict="losing"} 1`, `verdict{L,verdict="gaining"} 0`, "host_saved_bytes -10", "host_cpu_seconds 2.5",
		`attachment_state{container="\"}\\n\\xff",engine="",id="b",name="\"}\\n\\xff",namespace="",pod="",policy="",state="unknown"} 1`,
	)
	if strings.Contains(got, `_total{container="\"`) {
		t.Error("counters that could not be read are reported")
	}
}

func TestFailedListFailsTheScrape(t *testing.T) {
	if _, err := scrape(Collector{List: func() ([]attach.Status, error) { return nil, errors.New("unreadable") }}); err == nil {
		t.Error("the scrape succeeded")
	}
}

func TestAgent(t *testing.T) {
	vitals := &api.Vitals{CPUSeconds: 1.5, ResidentBytes: 2, BudgetBytes: 3, LostEvents: 4, SelfTest: portable.SelfTestFailed}
	wantLines(t, Agent(func() *api.Vitals { return vitals }),
		"agent_up 1", "agent_cpu_seconds_total 1.5", "agent_resident_memory_bytes 2", "memory_budget_bytes 3", "agent_lost_events_total 4",
		`agent_self_test{result="failed"} 1`, `agent_self_test{result="passed"} 0`)
	if got := wantLines(t, Agent(func() *api.Vitals { return nil }), "agent_up 0"); strings.Contains(got, "cpu") {
		t.Errorf("an agent that is down has vitals:\n%s", got)
	}
}
