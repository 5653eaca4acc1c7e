package report

import (
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/test/bench"
)

// mapped has a row for each workload that keeps its files mapped, and each engine and policy that ran it.
func mapped(all runs) table {
	t := table{{"workload", "classic LRU, MiB", "MGLRU", "engine", "policy", "MiB", "against MGLRU", "throughput", "instructions"}}
	for _, name := range all.withSetting(func(r bench.Result) bool { return strings.HasPrefix(r.Workload, "mapped-") }) {
		w := all.of(name)
		base := w.under(bench.MGLRU, "")
		first := []string{name, w.under(bench.Classic, "").mib(), base.mib()}
		for _, onEngine := range w.distinct(func(r bench.Result) string { return r.Engine }) {
			for _, policy := range w.policies(onEngine) {
				rs := w.under(policy, onEngine)
				t.add(slices.Concat(first, []string{
					onEngine, label(policy), rs.mib(), ratio(rs.mean(reads), base.mean(reads)),
					ratio(rs.mean(throughput), base.mean(throughput)), change(rs.mean(cpuPerOp), base.mean(cpuPerOp)),
				})...)
				first = []string{"", "", ""}
			}
		}
	}
	return t
}
