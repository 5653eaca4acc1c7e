package report

import (
	"math"
	"strings"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// eachApp calls row for each job of each real program's workload.
func eachApp(all runs, row func(name string, job runs)) {
	for _, name := range all.withSetting(func(r bench.Result) bool { return workloads.IsApp(r.Workload) }) {
		for _, job := range all.of(name).distinct(func(r bench.Result) string { return r.Job }) {
			title := name
			if job != name {
				title += ": " + job
			}
			row(strings.ReplaceAll(title, "app-", ""), all.of(name).where(func(r bench.Result) bool { return r.Job == job }))
		}
	}
}

// bestBaseline takes each figure from the kernel's policy that does better in it.
func (rs runs) bestBaseline(f figure, better func(a, b float64) float64) float64 {
	return better(rs.under(bench.Classic, "").mean(f), rs.under(bench.MGLRU, "").mean(f))
}

// readsPerOp compares jobs that run for a time, and not for a number of operations.
func readsPerOp(r bench.Result) float64 { return reads(r) / float64(r.Ops) }

// busyShare is a little too high where the last scans end after the timed operations.
func busyShare(r bench.Result) float64 { return r.CPUSeconds / r.Seconds }

func apps(all runs) table {
	t := table{{"workload", "engine", "fixed policy", "reads", "speed", "P99", "instructions", "`auto`: reads", "speed", "P99", "instructions"}}
	eachApp(all, func(name string, job runs) {
		for _, onEngine := range job.distinct(func(r bench.Result) string { return r.Engine }) {
			fixed, _ := job.leastReads(onEngine, job.fixedPolicies(onEngine)...)
			row := []string{name, onEngine, label(fixed)}
			for _, policy := range []string{fixed, policies.Auto} {
				rs := job.under(policy, onEngine)
				row = append(row,
					rs.withSpread(ratio(rs.mean(readsPerOp), job.bestBaseline(readsPerOp, math.Min)), readsPerOp),
					ratio(rs.mean(throughput), job.bestBaseline(throughput, math.Max)), ratio(rs.mean(p99), job.bestBaseline(p99, math.Min)),
					change(rs.mean(cpuPerOp), job.bestBaseline(cpuPerOp, math.Min)))
			}
			t.add(row...)
			name = ""
		}
	})
	return t
}

func bounds(all runs) table {
	t := table{{"workload", "classic LRU, MiB", "MGLRU, MiB", "Belady, against the better", "the CPU's busy share"}}
	eachApp(all, func(name string, job runs) {
		optimal := job.under(bench.Setting{Sample: bench.SampleRate}.Name(), "").mean(func(r bench.Result) float64 {
			if r.Advice == nil {
				return math.NaN()
			}
			return reads(r) * r.Advice.Ratios["optimal"]
		})
		busy := job.bestBaseline(busyShare, math.Max)
		t.add(name, job.under(bench.Classic, "").mib(), job.under(bench.MGLRU, "").mib(), ratio(optimal, job.betterBaseline()), number("%.0f%%", 100*busy))
	})
	return t
}
