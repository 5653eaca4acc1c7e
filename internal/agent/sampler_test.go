package agent

import (
	"slices"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/policies"
)

func TestOnlyItsOwnFaultCostsACandidateItsPlace(t *testing.T) {
	mru, err := policies.Builtin("mru")
	if err != nil {
		t.Fatal(err)
	}
	for failure, stays := range map[error]bool{errNoMemory: true, budget.ErrUsedUp: true, engine.Faultf("refused"): false} {
		spec, b := engine.Spec{Policy: policies.Auto}, &budget.Budget{Limit: engine.HostBytes}
		s := (&agent{budget: b}).newSampler(record.Record{Engine: engine.Portable}, spec, &fakeAttachment{spec: spec}, &cpu.Quota{}, func() {})
		s.settle(auto.Change{Policy: mru}, failure)
		options, err := s.candidates.options()
		if got := slices.ContainsFunc(options.Candidates, func(p *bpf.Policy) bool { return p.Name == "mru" }); err != nil || got != stays {
			t.Errorf("after %q it is a candidate: %t, %v", failure, got, err)
		}
		if got := s.publish(false).estimate; got.Chosen != engine.KernelsOwn || strings.Contains(got.Warning, failure.Error()) != stays {
			t.Errorf("after %q the estimate is %+v", failure, got)
		}
	}
}
