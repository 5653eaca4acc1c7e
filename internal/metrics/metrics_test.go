package metrics

import (
	"errors"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/prometheus/common/expfmt"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
)

func scrape(list Collector) (string, error) {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(list)
	families, err := registry.Gather()
	var out strings.Builder
	for _, family := range families {
		_, _ = expfmt.MetricFamilyToText(&out, family)
	}
	return out.String(), err
}

func TestScrape(t *testing.T) {
	got, err := scrape(func() ([]attach.Status, error) {
		return []attach.Status{
			{ID: "a", Name: "web", Policy: "mru", Engine: "kernel", Cgroup: "/c", CachedBytes: 5, LimitBytes: 6, Controls: map[string]string{"keep": "a"}, Stats: engine.Stats{
				Enforcement: &engine.Enforcement{MaxCacheBytes: 13, KeptBytes: 14, Unmatched: []string{"keep=a"}},
				State:       engine.Ejected, Reason: "why", Hits: 1, Misses: 2, Evictions: 3, FallbackEvictions: 4, MemoryBytes: 7, LostEvents: 8,
				Estimate: engine.Estimate{
					Chosen: "arc", Changes: 9, SavedBytes: new(int64(-10)), ReadBytes: new(uint64(11)), WastedBytes: new(uint64(15)),
					ReadBytesHalfMemory: new(uint64(12)), Warning: "it loses",
				},
			}},
			{ID: "b", Name: "\"}\n\xff", Stats: engine.Stats{State: attach.Unknown}},
		}, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"attachments 2", "hits_total{L} 1", "misses_total{L} 2", "evictions_total{L} 3", "fallback_evictions_total{L} 4",
		"cached_bytes{L} 5", "limit_bytes{L} 6", "policy_memory_bytes{L} 7", "lost_events_total{L} 8", `attachment_state{L,state="ineffective"} 0`,
		`attachment_state{L,state="ejected"} 1`, `attachment_state{L,state="active"} 0`, `attachment_info{cgroup="/c",L,reason="why"} 1`,
		"changes_total{L} 9", "saved_bytes{L} -10", "read_bytes_total{L} 11", `chosen_info{chosen="arc",L} 1`, `warning_info{L,warning="it loses"} 1`,
		"max_cache_bytes{L} 13", "kept_bytes{L} 14", "wasted_bytes_total{L} 15", "unmatched_rules{L} 1", "unmet_controls{L} 0",
		`expected_read_bytes_total{engine="kernel",id="a",memory="half",name="web",policy="mru"} 12`,
		`attachment_state{engine="",id="b",name="\"}\\n\\xff",policy="",state="unknown"} 1`,
	} {
		want = "\ncachebpf_" + strings.Replace(want, "L", `engine="kernel",id="a",name="web",policy="mru"`, 1) + "\n"
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
	if strings.Contains(got, `_total{engine="",id="b"`) {
		t.Error("counters that could not be read are reported")
	}
	if problems, err := promlint.New(strings.NewReader(got)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestFailedListFailsTheScrape(t *testing.T) {
	if _, err := scrape(func() ([]attach.Status, error) { return nil, errors.New("unreadable") }); err == nil {
		t.Error("the scrape succeeded")
	}
}
