package report

import (
	"math"
	"slices"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// byEngine has a row for each policy, and a cell for each engine.
func byEngine(policies []string, cell func(policy, onEngine string) string) table {
	t := table{{"policy", "kernel engine", "portable engine"}}
	for _, policy := range policies {
		t.add(label(policy), cell(policy, engine.Kernel), cell(policy, engine.Portable))
	}
	return t
}

func fio(all runs) table {
	w := all.of("fio")
	return byEngine(w.policies(w.engine()), func(policy, onEngine string) string {
		cost := w.under(policy, onEngine).mean(cpuPerOp)
		return change(cost, w.under(bench.Classic, "").mean(cpuPerOp)) + ", " + change(cost, w.under(bench.MGLRU, "").mean(cpuPerOp))
	})
}

func growth(all runs) table {
	small, large := all.of("growth-1x"), all.of("growth-10x")
	policies := large.policies(large.engine())
	if len(policies) > 0 {
		policies = append([]string{bench.MGLRU}, policies...)
	}
	return byEngine(policies, func(policy, onEngine string) string {
		return ratio(large.under(policy, onEngine).mean(cpuPerOp), small.under(policy, onEngine).mean(cpuPerOp))
	})
}

func memory(all runs) table {
	policies := all.where(func(r bench.Result) bool { return len(r.Policies) == 1 }).policies(all.engine())
	slices.Sort(policies)
	t := table{{"engine"}, {engine.Kernel}, {engine.Portable}}
	for _, policy := range policies {
		t[0] = append(t[0], label(policy))
		for row := 1; row < len(t); row++ {
			most := math.Inf(-1)
			for _, r := range all.under(policy, t[row][0]) {
				most = max(most, 100*float64(max(r.PolicyBytes-workloads.MiB, 0))/float64(max(r.LimitBytes, 1)))
			}
			t[row] = append(t[row], number("%.1f%%", most))
		}
	}
	return t
}
