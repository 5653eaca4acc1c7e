package auto

import (
	"bytes"
	"os"
	"slices"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/policies"
)

// Each candidate costs as much again, so there are at most so many of each kind.
const maxBuiltin, maxCustom = 7, 4

// preferred are the built-in candidates. An earlier one wins a tie.
var preferred = []string{"lfu", "lru", "s3fifo", "arc", "lirs", "lhd", "mru", "tinylfu", "sieve"}

// forLoops are those that can gain in a plain loop, with the best first.
var forLoops = []string{"mru", "lirs", "tinylfu", "lhd"}

// rank is a policy's place in an order. Those that it lacks come last.
func rank(order []string, policy *bpf.Policy) int {
	if place := slices.Index(order, policy.Name); place >= 0 {
		return place
	}
	return len(order)
}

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

// Split leaves as reserves all but the best for a loop, custom policies, and the one that is chosen already.
func (o Options) Split(chosen string) (first, reserves []*bpf.Policy) {
	best := slices.IndexFunc(forLoops, func(name string) bool {
		return slices.ContainsFunc(o.Candidates, func(policy *bpf.Policy) bool { return policy.Name == name })
	})
	for _, policy := range o.Candidates {
		if best >= 0 && policy.Name == forLoops[best] || policy.Name == chosen || !slices.Contains(preferred, policy.Name) {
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
	slices.SortFunc(builtin, func(a, b *bpf.Policy) int { return rank(preferred, a) - rank(preferred, b) })
	return append(builtin[:min(len(builtin), maxBuiltin)], custom[:min(len(custom), maxCustom)]...)
}
