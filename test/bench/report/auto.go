package report

import (
	"math"
	"slices"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// disks are the places of the lab's three, of which the first is the usual one.
var disks = []string{"", "fast", "instant"}

// withoutOtherDisksOfAuto leaves out the places where only auto has run.
func (rs runs) withoutOtherDisksOfAuto() runs {
	whole := rs.where(func(r bench.Result) bool { return r.Engine != "" && r.Name() != policies.Auto }).distinct(titleOf)
	return rs.where(func(r bench.Result) bool { return r.Place == "" || slices.Contains(whole, titleOf(r)) })
}

// autoOn holds auto against no policy on each disk, against the best fixed policy, and its estimate against the two runs.
func autoOn(onEngine string) func(runs) table {
	return func(all runs) table {
		t, headline := table{{"workload", "slow", "fast", "instant", "against the best", "`saved_bytes`"}}, all.ofKind(workloads.Headline)
		for _, name := range headline.distinct(func(r bench.Result) string { return r.Workload }) {
			row, worstError := []string{name}, math.NaN()
			on := func(disk string) runs {
				return headline.where(func(r bench.Result) bool { return r.Workload == name && r.Place == disk })
			}
			for _, disk := range disks {
				kernel, auto := on(disk).under(bench.MGLRU, ""), on(disk).under(policies.Auto, onEngine)
				cell := ratio(kernel.mean(throughput), auto.mean(throughput))
				if len(auto) > 0 && auto.mean(p99) > 0 && auto[0].Ops > 100 {
					cell += " " + ratio(auto.mean(p99), kernel.mean(p99))
				}
				row = append(row, cell)
				if off := (auto.mean(saved)+auto.mean(reads))/kernel.mean(reads) - 1; math.Abs(off) > math.Abs(worstError) || math.IsNaN(worstError) {
					worstError = off
				}
			}
			_, least := on("").leastReads(onEngine, on("").fixedPolicies(onEngine)...)
			t.add(append(row, ratio(on("").under(policies.Auto, onEngine).mean(reads), least), change(1+worstError, 1))...)
		}
		return t
	}
}
