package report

import (
	"math"
	"slices"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/test/bench"
)

// advice holds each recommendation against the runs that had the same operations.
func advice(all runs) table {
	t := table{{"workload", "recommended", "its reads, against the best policy's", "predicted, against measured", "the same, for the policy that is furthest off"}}
	for _, name := range all.surveyed() {
		w := all.of(name).firstRepeat()
		recorded := w.under(bench.Setting{Sample: 1}.Name(), "")
		given := recorded[0].Advice
		if given == nil {
			continue
		}
		policies := w.policies(w.engine())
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
	}
	return t
}

func recording(all runs) table {
	t, w := table{{"recording", "instructions", "recommended"}}, all.of(bench.SampledWorkload)
	for _, sample := range []int{1, bench.SampleRate} {
		recorded := w.under(bench.Setting{Sample: sample}.Name(), "")
		if len(recorded) == 0 || recorded[0].Advice == nil {
			continue
		}
		plain := w.under(bench.MGLRU, "").where(func(r bench.Result) bool { return r.Repeat < len(recorded) })
		t.add(number("one page in %.0f", float64(sample)), change(recorded.mean(cpuPerOp), plain.mean(cpuPerOp)), label(recorded[0].Advice.Policy))
	}
	return t
}
