package report

import (
	"math"
	"slices"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// minSaving is the least share of the reads of which the portable engine's part is more than noise.
const minSaving = 0.03

func overview(all runs) table {
	t := table{{"workload", "classic LRU, MiB", "MGLRU, MiB", "policy", "MiB", "throughput", "P99", "portable engine, MiB", "its share of the saving"}}
	for _, name := range all.surveyed() {
		w := all.of(name)
		lead := []string{name, w.under(bench.Classic, "").mib(), w.under(bench.MGLRU, "").mib()}
		for _, policy := range w.repeated() {
			best, portable := w.under(policy, w.engine()), w.under(policy, engine.Portable)
			// Policies run with MGLRU on, so that is what they save on.
			base, share := w.under(bench.MGLRU, "").mean(reads), math.NaN()
			if saving := base - best.mean(reads); saving > minSaving*base {
				share = 100 * (base - portable.mean(reads)) / saving
			}
			t.add(append(lead, label(policy), best.mib(), w.againstBoth(best, throughput), w.againstBoth(best, p99), portable.mib(), number("%.0f%%", share))...)
			lead = make([]string, len(lead))
		}
	}
	return t
}

func survey(all runs) table {
	surveyed := all.surveyed()
	policies := all.where(func(r bench.Result) bool { return slices.Contains(surveyed, r.Workload) }).policies(all.engine())
	slices.Sort(policies)
	t := table{{"workload"}}
	for _, policy := range policies {
		t[0] = append(t[0], label(policy))
	}
	for _, name := range surveyed {
		w, row := all.of(name).firstRepeat(), []string{name}
		best, _ := w.leastReads(w.engine(), policies...)
		for _, policy := range policies {
			run := w.under(policy, w.engine())
			cell := run.withSpread(ratio(run.mean(reads), w.betterBaseline()), reads)
			if policy == best {
				cell = "**" + cell + "**"
			}
			row = append(row, cell)
		}
		t.add(row...)
	}
	return t
}

func search(all runs) table {
	t, w := table{{"engine", "a search reads, MiB", "the floor, MiB", "ratio", "speed"}}, all.of("search")
	for _, onEngine := range w.distinct(func(r bench.Result) string { return r.Engine }) {
		mru := w.under("mru", onEngine)
		each := mru.mean(func(r bench.Result) float64 { return reads(r) / float64(r.Ops) }) / workloads.MiB
		floor := mru.mean(func(r bench.Result) float64 { return float64(r.DataBytes - r.CachedBytes) }) / workloads.MiB
		t.add(onEngine, number("%.1f", each), number("%.1f", floor), ratio(each, floor), w.againstBoth(mru, throughput))
	}
	return t
}

func getScan(all runs) table {
	t, w := table{{"setting", "MiB", "GET throughput", "GET P99", "scan throughput"}}, all.of("get-scan")
	add := func(name string, setting runs) {
		t.add(name, setting.mib(), w.againstBoth(setting, throughput), w.againstBoth(setting, p99), w.againstBoth(setting, scans))
	}
	for _, hint := range w.where(func(r bench.Result) bool { return r.Hint != "" }).distinct(bench.Result.Name) {
		add(label(hint), w.under(hint, ""))
	}
	for _, onEngine := range w.distinct(func(r bench.Result) string { return r.Engine }) {
		add("`get-scan`, "+onEngine+" engine", w.under("get-scan", onEngine))
	}
	return t
}

func sideBySide(all runs) table {
	t, w := table{{"policies", "engine"}}, all.of("side-by-side")
	jobs := w.distinct(func(r bench.Result) string { return r.Job })
	for _, job := range jobs {
		t[0] = append(t[0], job+" throughput")
	}
	for _, onEngine := range w.distinct(func(r bench.Result) string { return r.Engine }) {
		for _, policies := range w.policies(onEngine) {
			row := []string{label(policies), onEngine}
			for _, job := range jobs {
				j := w.where(func(r bench.Result) bool { return r.Job == job })
				row = append(row, j.againstBoth(j.under(policies, onEngine), throughput))
			}
			t.add(row...)
		}
	}
	return t
}
