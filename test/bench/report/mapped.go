package report

import (
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// mapped has a row for each workload that keeps its files mapped, and each kernel and engine that ran it.
func mapped(all runs) table {
	t := table{{"workload", "kernel, engine", "MGLRU, MiB", "fixed policy", "reads", "speed", "instructions", "`auto`: reads", "speed", "instructions"}}
	for _, name := range all.withSetting(func(r bench.Result) bool { return workloads.IsMapped(r.Workload) }) {
		first := name
		for _, place := range slices.Sorted(slices.Values(all.of(name).distinct(placeOf))) {
			placed := all.of(name).where(func(r bench.Result) bool { return placeOf(r) == place })
			w, onEngine := all.of(name).where(func(r bench.Result) bool { return r.Kernel == placed[0].Kernel }), placed[0].Engine
			base := w.under(bench.MGLRU, "")
			against := func(policy string) []string {
				rs := w.under(policy, onEngine)
				return []string{
					ratio(rs.mean(reads), base.mean(reads)), ratio(rs.mean(throughput), base.mean(throughput)), change(rs.mean(cpuPerOp), base.mean(cpuPerOp)),
				}
			}
			fixed, _ := w.leastReads(onEngine, w.fixedPolicies(onEngine)...)
			t.add(slices.Concat([]string{first, place, base.mib(), label(fixed)}, against(fixed), against(policies.Auto))...)
			first = ""
		}
	}
	return t
}

// placeOf is empty for a baseline.
func placeOf(r bench.Result) string {
	if r.Engine == "" {
		return ""
	}
	return strings.TrimPrefix(r.Kernel+", "+r.Engine, ", ")
}
