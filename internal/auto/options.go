package auto

import (
	"bytes"
	"cmp"
	"os"
	"slices"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/policies"
)

// Each candidate costs as much again, so there are at most so many of each kind.
const maxBuiltin, maxCustom = 7, 4

// preferred are the built-in candidates, with those first that do well where the others do not.
var preferred = []string{"lhd", "mru", "s3fifo", "tinylfu", "lirs", "arc", "lru", "lfu", "sieve"}

// Options say what an estimator compares.
type Options struct {
	// Model stands in for the kernel's own policy.
	Model *bpf.Policy
	// Candidates are those to choose among. Without any, the estimator only estimates.
	Candidates []*bpf.Policy
	// DropOut is told of each candidate that is left out for a fault of its own.
	DropOut func(*bpf.Policy, error)
}

// HostModel returns the policy that does as this kernel's own does now.
func HostModel() (*bpf.Policy, error) {
	// The lowest bit is the main switch. A kernel without MGLRU has no such file.
	enabled, _ := os.ReadFile("/sys/kernel/mm/lru_gen/enabled")
	if enabled = bytes.TrimSpace(enabled); len(enabled) > 0 && bytes.ContainsAny(enabled[len(enabled)-1:], "1357") {
		return policies.Builtin(policies.MGLRU)
	}
	return policies.Builtin(policies.ClassicLRU)
}

// Starters is how many of the preferred candidates race from the start.
const Starters = 2

// split leaves as reserves all but the Starters, custom policies, and the one that is chosen already.
func (o Options) split(chosen string) (first, reserves []*bpf.Policy) {
	for i, policy := range o.Candidates {
		if i < Starters || policy.Name == chosen || !slices.Contains(preferred, policy.Name) {
			first = append(first, policy)
		} else {
			reserves = append(reserves, policy)
		}
	}
	return first, reserves
}

// Candidates picks those that auto tries from the policies of the catalogue that are allowed.
func Candidates(allowed func(*bpf.Policy) bool) []*bpf.Policy {
	var builtin, custom []*bpf.Policy
	for _, name := range policies.Names() {
		switch policy, err := policies.Lookup(name); {
		case err != nil || !policy.Candidate || !policy.Evicts() || !allowed(policy):
		case slices.Contains(preferred, policy.Name):
			builtin = append(builtin, policy)
		default:
			custom = append(custom, policy)
		}
	}
	slices.SortFunc(builtin, func(a, b *bpf.Policy) int {
		return cmp.Compare(slices.Index(preferred, a.Name), slices.Index(preferred, b.Name))
	})
	return append(builtin[:min(len(builtin), maxBuiltin)], custom[:min(len(custom), maxCustom)]...)
}
