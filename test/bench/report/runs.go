package report

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/bench"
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

func (rs runs) where(keep func(bench.Result) bool) runs {
	return slices.DeleteFunc(slices.Clone(rs), func(r bench.Result) bool { return !keep(r) })
}

func (rs runs) of(workload string) runs {
	return rs.where(func(r bench.Result) bool { return r.Workload == workload })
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

// repeated lists the policies that a workload names, and the best of its survey.
func (rs runs) repeated() []string {
	if rs.engine() == engine.Kernel {
		return rs.policies(engine.Portable)
	}
	last := slices.MaxFunc(rs, func(a, b bench.Result) int { return cmp.Compare(a.Repeat, b.Repeat) }).Repeat
	return rs.where(func(r bench.Result) bool { return r.Repeat == last }).policies(engine.Portable)
}

// surveyed lists the workloads on which the whole catalogue ran.
func (rs runs) surveyed() []string {
	return rs.withSetting(func(r bench.Result) bool { return r.Sample == 1 })
}

// withSetting lists the workloads that have such a result, the paper's first.
func (rs runs) withSetting(is func(bench.Result) bool) []string {
	names := rs.where(is).distinct(func(r bench.Result) string { return r.Workload })
	place := func(name string) int {
		return slices.IndexFunc([]string{"search", "ycsb", "get-scan", "twitter", ""}, func(kind string) bool { return strings.HasPrefix(name, kind) })
	}
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(place(a), place(b)) })
	return names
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

// betterBaseline is what the better of the kernel's policies reads.
func (rs runs) betterBaseline() float64 {
	_, least := rs.leastReads("", bench.Classic, bench.MGLRU)
	return least
}
