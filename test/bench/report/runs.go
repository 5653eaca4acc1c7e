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

// runs is any selection of results.
type runs []bench.Result

// A figure is one number of a result.
type figure func(bench.Result) float64

func reads(r bench.Result) float64      { return float64(r.ReadBytes) }
func throughput(r bench.Result) float64 { return float64(r.Ops) / r.Seconds }
func p99(r bench.Result) float64        { return r.P99 }
func scans(r bench.Result) float64      { return r.ScansPerSecond }
func cpuPerOp(r bench.Result) float64   { return r.CPUSeconds / float64(r.Ops) }

// readsPerOp compares jobs that run for a time, and not for a number of operations.
func readsPerOp(r bench.Result) float64 { return reads(r) / float64(r.Ops) }

// busyShare is a little too high where the last scans end after the timed operations.
func busyShare(r bench.Result) float64 { return r.CPUSeconds / r.Seconds }

func saved(r bench.Result) float64 {
	if r.Estimate == nil || r.Estimate.SavedBytes == nil {
		return math.NaN()
	}
	return float64(*r.Estimate.SavedBytes)
}

func (rs runs) where(keep func(bench.Result) bool) runs {
	return slices.DeleteFunc(slices.Clone(rs), func(r bench.Result) bool { return !keep(r) })
}

func (rs runs) ofKind(kinds ...workloads.Kind) runs {
	return rs.where(func(r bench.Result) bool { return slices.Contains(kinds, r.Kind) })
}

// under takes the name of a setting. Only policies have an engine.
func (rs runs) under(name, onEngine string) runs {
	return rs.where(func(r bench.Result) bool { return r.Name() == name && (r.Engine == "" || r.Engine == onEngine) })
}

func (rs runs) firstRepeat() runs {
	return rs.where(func(r bench.Result) bool { return r.Repeat == 0 })
}

// distinct lists the keys that are not empty, in their order of appearance.
func (rs runs) distinct(key func(bench.Result) string) (keys []string) {
	for _, r := range rs {
		if k := key(r); k != "" && !slices.Contains(keys, k) {
			keys = append(keys, k)
		}
	}
	return keys
}

// policies lists the settings that have a policy on an engine.
func (rs runs) policies(onEngine string) []string {
	return rs.where(func(r bench.Result) bool { return r.Engine == onEngine }).distinct(bench.Result.Name)
}

// engine is the best one that the host had.
func (rs runs) engine() string {
	if len(rs.policies(engine.Kernel)) > 0 {
		return engine.Kernel
	}
	return engine.Portable
}

// surveyed keeps the workloads on which the whole catalogue ran.
func (rs runs) surveyed() runs {
	names := rs.where(func(r bench.Result) bool { return r.Sample == 1 }).distinct(func(r bench.Result) string { return r.Workload })
	return rs.where(func(r bench.Result) bool { return slices.Contains(names, r.Workload) })
}

func (rs runs) fixedPolicies(onEngine string) []string {
	return slices.DeleteFunc(rs.policies(onEngine), func(policy string) bool { return policy == policies.Auto || policy == policies.Observe })
}

// titleOf names the runs that share their baselines.
func titleOf(r bench.Result) string {
	title := r.Workload
	if r.Job != r.Workload {
		title += ": " + r.Job
	}
	return strings.TrimSuffix(title+", "+r.Place, ", ")
}

// eachJob takes the headline workloads first.
func (rs runs) eachJob(row func(title string, job runs)) {
	for _, title := range slices.Concat(rs.ofKind(workloads.Headline), rs).distinct(titleOf) {
		row(title, rs.where(func(r bench.Result) bool { return titleOf(r) == title }))
	}
}

// mean is NaN if there is no run, or if one failed.
func (rs runs) mean(f figure) float64 {
	var sum float64
	for _, r := range rs {
		if r.Failure != "" {
			return math.NaN()
		}
		sum += f(r)
	}
	return sum / float64(len(rs))
}

// spread is half the range, as a share of the mean.
func (rs runs) spread(f figure) float64 {
	low, high := math.Inf(1), math.Inf(-1)
	for _, r := range rs {
		low, high = min(low, f(r)), max(high, f(r))
	}
	return (high - low) / 2 / rs.mean(f)
}

// leastReads gives the name that reads least, and what it reads.
func (rs runs) leastReads(onEngine string, names ...string) (best string, least float64) {
	least = math.NaN()
	for _, name := range names {
		if mean := rs.under(name, onEngine).mean(reads); mean < least || math.IsNaN(least) {
			best, least = name, mean
		}
	}
	return best, least
}

// bestBaseline takes a figure from the kernel's policy that does better in it.
func (rs runs) bestBaseline(f figure, better func(a, b float64) float64) float64 {
	return better(rs.under(bench.Classic, "").mean(f), rs.under(bench.MGLRU, "").mean(f))
}

// betterBaseline is what the better of the kernel's policies reads.
func (rs runs) betterBaseline() float64 { return rs.bestBaseline(reads, math.Min) }
