package bpf_test

import (
	"testing"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/policies"
)

func TestAReleasedFileLinksForEveryTarget(t *testing.T) {
	for name, hasHistory := range map[string]bool{"clock": false, "s3fifo": true, "tinylfu": true} {
		policy, err := policies.ReadFile("../test/policies/testdata/" + name + "-abi2.policy")
		if err != nil || !policy.Evicts() || policy.Admits() || policy.SteersReadahead() {
			t.Fatalf("%s: got %+v, %v", name, policy, err)
		}
		for _, target := range []bpf.Target{bpf.Kernel, bpf.Portable, bpf.Miniature} {
			linked, err := policy.Link(target, nil)
			if err != nil {
				t.Fatalf("%s for %s: %v", name, target, err)
			}
			if got := linked.Calls("cachebpf_history"); got != (hasHistory && target == bpf.Kernel) {
				t.Errorf("%s for %s: calls the kernel's history: %t", name, target, got)
			}
			if _, err := linked.Spec(4096); err != nil {
				t.Errorf("%s for %s: %v", name, target, err)
			}
		}
	}
}
