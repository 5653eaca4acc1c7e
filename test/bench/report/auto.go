package report

import (
	"math"
	"slices"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

func (rs runs) fixedPolicies(onEngine string) []string {
	return slices.DeleteFunc(rs.policies(onEngine), func(policy string) bool { return policy == policies.Auto || policy == policies.Observe })
}

// eachAuto calls row for each workload and engine on which auto ran, with the fixed policy that read least beside it, if any.
func eachAuto(all runs, row func(name, onEngine string, w runs, fixed string)) {
	for _, name := range all.withSetting(func(r bench.Result) bool { return r.Name() == policies.Auto }) {
		w := all.of(name)
		for _, onEngine := range w.distinct(func(r bench.Result) string { return r.Engine }) {
			fixed, _ := w.leastReads(onEngine, w.fixedPolicies(onEngine)...)
			row(name, onEngine, w, fixed)
		}
	}
}

func auto(all runs) table {
	t := table{{"workload", "engine", "`auto`, MiB", "against the better baseline", "against a fixed policy", "instructions against it", "chosen in the end"}}
	var logs, count float64
	eachAuto(all, func(name, onEngine string, w runs, fixed string) {
		auto, best := w.under(policies.Auto, onEngine), w.under(fixed, onEngine)
		againstFixed, chosen := "–", "–"
		if fixed != "" {
			againstFixed = ratio(auto.mean(reads), best.mean(reads)) + " " + label(fixed)
			logs, count = logs+math.Log(auto.mean(reads)/best.mean(reads)), count+1
		}
		if len(auto) > 0 && auto[0].Estimate != nil {
			chosen = label(auto[0].Estimate.Chosen)
		}
		t.add(name, onEngine, auto.mib(), ratio(auto.mean(reads), w.betterBaseline()), againstFixed, change(auto.mean(cpuPerOp), best.mean(cpuPerOp)), chosen)
	})
	if count > 0 {
		t.add("geometric mean", "", "", "", ratio(math.Exp(logs/count), 1), "", "")
	}
	return t
}

func saved(r bench.Result) float64 {
	if r.Estimate == nil || r.Estimate.SavedBytes == nil {
		return math.NaN()
	}
	return float64(*r.Estimate.SavedBytes)
}

// estimates holds each saved_bytes against what two runs read, one of them under MGLRU.
func estimates(all runs) table {
	t := table{{"workload", "MGLRU, MiB", "a fixed policy, kernel engine", "portable", "`auto`, kernel engine", "portable", "`observe`, kernel engine", "portable"}}
	eachAuto(all, func(name, onEngine string, w runs, fixed string) {
		kernel := w.under(bench.MGLRU, "").mean(reads)
		off := func(estimated, measured string) string {
			return number("%+.1f%%", 100*(w.under(estimated, onEngine).mean(saved)-kernel+w.under(measured, onEngine).mean(reads))/kernel)
		}
		if t[len(t)-1][0] != name {
			t.add(name, number("%.1f", kernel/workloads.MiB), "–", "–", "–", "–", "–", "–")
		}
		cells := t[len(t)-1][2:]
		if onEngine == engine.Portable {
			cells = cells[1:]
		}
		cells[0], cells[2], cells[4] = off(fixed, fixed), off(policies.Auto, policies.Auto), off(policies.Observe, policies.Auto)
	})
	return t
}
