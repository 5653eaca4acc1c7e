package kernel

import (
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
)

func TestParseStat(t *testing.T) {
	for text, want := range map[string]engine.Stats{
		"policy mru\nstate active\nhits 1\nmisses 2\nevictions 3\nfallback_evictions 4\ntracked_pages 5\nmemory_bytes 6\nnew_field x\n": {
			State: engine.Active, Hits: 1, Misses: 2, Evictions: 3, FallbackEvictions: 4, TrackedPages: 5, MemoryBytes: 6,
		},
		"state active\nover_budget 1\n": {State: engine.Active, Reason: engine.ReasonBudget},
		"state ejected_slow\nhits 7\n":  {State: engine.Ejected, Reason: engine.ReasonSlow, Hits: 7},
		"state from_a_newer_kernel\n":   {State: engine.Ejected, Reason: "the kernel reports from_a_newer_kernel"},
		"":                              gone,
	} {
		if got, err := parseStat(text); got != want || err != nil {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
	if _, err := parseStat("state active\nhits many\n"); err == nil {
		t.Error("a counter that is no number was accepted")
	}
}
