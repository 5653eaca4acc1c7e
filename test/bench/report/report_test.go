package report

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/op"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func policy(name, onEngine string) bench.Setting {
	return bench.Setting{Policies: []string{name}, Engine: onEngine}
}

func expectRows(t *testing.T, results []bench.Result, rows ...string) {
	dir := t.TempDir()
	must(t, Save(dir, "one", results))
	must(t, Write(dir, filepath.Join(dir, "page")))
	page, err := os.ReadFile(filepath.Join(dir, "page"))
	must(t, err)
	for _, row := range rows {
		if !strings.Contains(string(page), row) {
			t.Errorf("no %s in:\n%s", row, page)
		}
	}
}

func TestASurveyJudgesPoliciesAndAdvice(t *testing.T) {
	run := func(s bench.Setting, repeat int, mib int64) bench.Result {
		return bench.Result{Workload: "a|b", Job: "a|b", Kind: workloads.Survey, Setting: s, Repeat: repeat, ReadBytes: mib << 20}
	}
	recorded, killed := run(bench.Setting{Sample: 1}, 0, 100), run(policy("mru", "kernel"), 0, 0)
	recorded.Advice = &bench.Advice{Policy: "arc", Ratios: map[string]float64{"arc": 0.6, "lfu": 0.45}}
	killed.Failure = "out of memory"
	expectRows(t, []bench.Result{
		recorded, killed, run(bench.Setting{Classic: true}, 0, 80), run(bench.Setting{}, 0, 100), run(policy("arc", "kernel"), 0, 54),
		run(policy("lfu", "kernel"), 0, 45), run(policy("lfu", "kernel"), 1, 55), run(policy("lfu", "portable"), 0, 60),
	}, "| a\\|b | 0.68 | **0.56** | out of memory |", "| a\\|b | `arc` | +20.0% | +11.1% | +11.1% `arc` |")
}

func TestEachFigureIsHeldAgainstTheBetterBaselineOfItsPlace(t *testing.T) {
	run := func(place string, s bench.Setting, mib int64, seconds, p99 float64) bench.Result {
		return bench.Result{
			Workload: "w", Job: "w", Kind: workloads.Headline, Place: place, Setting: s,
			ReadBytes: mib << 20, CPUSeconds: float64(mib) / 40, Phase: op.Phase{Ops: 1000, Seconds: seconds, P99: p99},
		}
	}
	recorded, auto := run("", bench.Setting{Sample: bench.SampleRate}, 100, 1, 1), run("", policy("auto", "portable"), 60, 8, 1)
	recorded.Advice, auto.Estimate = &bench.Advice{Ratios: map[string]float64{"optimal": 0.2}}, &engine.Estimate{SavedBytes: new(int64(35 << 20))}
	expectRows(t, []bench.Result{
		run("", bench.Setting{Classic: true}, 80, 10, 2), run("", bench.Setting{}, 100, 8, 4), recorded, auto,
		run("", policy("lfu", "portable"), 40, 4, 3), run("", policy("lru", "portable"), 90, 1, 1), run("", policy("lfu", "kernel"), 20, 2, 2),
		run("fast", bench.Setting{Classic: true}, 200, 1, 0), run("fast", bench.Setting{}, 200, 1, 0), run("fast", policy("lfu", "portable"), 50, 2, 0),
	},
		"| w | 80 100 | `lfu` | 0.50 2.00 1.50 | 0.75 1.00 0.50 | 0.25 4.00 1.00 | – |",
		"| w, fast | 200 200 | `lfu` | 0.25 0.50 | – | – | – |",
		"| w | 0.25 | 31% |", "| w | 1.00 0.25 | – | – | 1.50 | −5.0% |")
}

func TestCostsAreAgainstMGLRU(t *testing.T) {
	run := func(s bench.Setting, cpu float64) bench.Result {
		return bench.Result{Workload: "w", Job: "w", Kind: workloads.Cost, Setting: s, CPUSeconds: cpu, Phase: op.Phase{Ops: 1}}
	}
	expectRows(t, []bench.Result{run(bench.Setting{}, 10), run(policy("fifo", "kernel"), 11), run(policy("fifo", "portable"), 13)}, "| w | `fifo` | +30.0% | +10.0% |")
}

func TestTheManualHasTheStoredResults(t *testing.T) {
	page, err := os.ReadFile("../../../docs/performance.md")
	must(t, err)
	all, err := load("../../../docs/bench")
	must(t, err)
	filled, err := fill(page, all)
	must(t, err)
	if diff := cmp.Diff(string(filled), string(page)); diff != "" {
		t.Errorf("run make bench REPEAT=0:\n%s", diff)
	}
}
