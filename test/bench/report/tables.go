package report

import (
	"math"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// engines are in the order of the tables' columns.
var engines = []string{engine.Portable, engine.Kernel}

// against gives a setting's reads, speed and P99, each against the kernel's policy that does better in it.
func (job runs) against(setting runs) string {
	if len(setting) == 0 {
		return "–"
	}
	cells := []string{ratio(setting.mean(readsPerOp), job.bestBaseline(readsPerOp, math.Min)), ratio(setting.mean(throughput), job.bestBaseline(throughput, math.Max))}
	if setting.mean(p99) > 0 && setting[0].Ops > 100 {
		cells = append(cells, ratio(setting.mean(p99), job.bestBaseline(p99, math.Min)))
	}
	return setting.withSpread(strings.Join(cells, " "), throughput)
}

// gains has a row for each job, with the fixed policy that reads least, and auto.
func gains(all runs) table {
	t := table{{"workload", "MiB", "policy", "portable", "`auto`", "kernel", "`auto`"}}
	all.ofKind(workloads.Headline, workloads.Further).eachJob(func(name string, job runs) {
		fixed, _ := job.leastReads(engine.Portable, job.fixedPolicies(engine.Portable)...)
		row := []string{name, job.under(bench.Classic, "").mib() + " " + job.under(bench.MGLRU, "").mib(), label(fixed)}
		for _, onEngine := range engines {
			row = append(row, job.against(job.under(fixed, onEngine)), job.against(job.under(policies.Auto, onEngine)))
		}
		t.add(row...)
	})
	return t
}

// bounds says what no policy could beat.
func bounds(all runs) table {
	t := table{{"workload", "Belady", "busy"}}
	all.ofKind(workloads.Headline).eachJob(func(name string, job runs) {
		optimal := job.under(bench.Setting{Sample: bench.SampleRate}.Name(), "").mean(func(r bench.Result) float64 {
			if r.Advice == nil {
				return math.NaN()
			}
			return reads(r) * r.Advice.Ratios["optimal"]
		})
		if !math.IsNaN(optimal) {
			t.add(name, ratio(optimal, job.betterBaseline()), number("%.0f%%", 100*job.bestBaseline(busyShare, math.Max)))
		}
	})
	return t
}

// costs has the instructions that each policy adds to MGLRU's.
func costs(all runs) table {
	t := table{{"workload", "policy", "portable", "kernel"}}
	all.ofKind(workloads.Cost).eachJob(func(name string, job runs) {
		for _, policy := range job.policies(engine.Portable) {
			row := []string{name, label(policy)}
			for _, onEngine := range engines {
				row = append(row, change(job.under(policy, onEngine).mean(cpuPerOp), job.under(bench.MGLRU, "").mean(cpuPerOp)))
			}
			t.add(row...)
		}
	})
	return t
}

// scanHints holds what scan threads can tell fadvise against the policies.
func scanHints(all runs) table {
	t := table{{"setting", "gets", "scans"}}
	all.eachJob(func(_ string, job runs) {
		hints := job.where(func(r bench.Result) bool { return r.Hint != "" }).distinct(bench.Result.Name)
		add := func(name string, setting runs) {
			t.add(name, job.against(setting), ratio(setting.mean(scans), job.bestBaseline(scans, math.Max)))
		}
		for _, hint := range hints {
			add(label(hint), job.under(hint, ""))
		}
		if len(hints) > 0 {
			add(label("get-scan"), job.under("get-scan", engine.Portable))
		}
	})
	return t
}

func survey(all runs) table {
	surveyed := all.surveyed()
	names := surveyed.fixedPolicies(all.engine())
	slices.Sort(names)
	t := table{{"workload"}}
	for _, policy := range names {
		t[0] = append(t[0], label(policy))
	}
	surveyed.firstRepeat().eachJob(func(name string, job runs) {
		row := []string{name}
		best, _ := job.leastReads(job.engine(), names...)
		for _, policy := range names {
			run := job.under(policy, job.engine())
			cell := run.withSpread(ratio(run.mean(reads), job.betterBaseline()), reads)
			if policy == best {
				cell = "**" + cell + "**"
			}
			row = append(row, cell)
		}
		t.add(row...)
	})
	return t
}
