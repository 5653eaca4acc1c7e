package report

import (
	"math"
	"slices"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/test/bench"
)

// advice holds each recommendation against the runs that had the same operations.
func advice(all runs) table {
	t := table{{"workload", "recommended", "against the best", "prediction", "worst prediction"}}
	all.surveyed().firstRepeat().eachJob(func(name string, w runs) {
		recorded := w.under(bench.Setting{Sample: 1}.Name(), "")
		given := recorded[0].Advice
		if given == nil {
			return
		}
		policies := w.fixedPolicies(w.engine())
		measured := func(policy string) float64 {
			if policy == inject.NoPolicy {
				policy = bench.MGLRU
			}
			return w.under(policy, w.engine()).mean(reads)
		}
		predicted := func(policy string) float64 { return given.Ratios[policy] * recorded.mean(reads) }
		off := func(policy string) float64 { return math.Abs(predicted(policy)/measured(policy) - 1) }
		_, least := w.leastReads(w.engine(), policies...)
		furthest := slices.MaxFunc(policies, func(a, b string) int {
			if off(a) > off(b) || math.IsNaN(off(b)) {
				return 1
			}
			return -1
		})
		t.add(name, label(given.Policy), change(measured(given.Policy), least), change(predicted(given.Policy), measured(given.Policy)),
			change(predicted(furthest), measured(furthest))+" "+label(furthest))
	})
	return t
}
