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
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTables(t *testing.T) {
	run := func(s bench.Setting, repeat int, mib int64) bench.Result {
		return bench.Result{Workload: "a|b", Setting: s, Repeat: repeat, ReadBytes: mib << 20, Phase: op.Phase{Ops: 1, Seconds: float64(mib), P99: float64(mib)}}
	}
	policy := func(name, engine string) bench.Setting {
		return bench.Setting{Policies: []string{name}, Engine: engine}
	}
	recorded, killed := run(bench.Setting{Sample: 1}, 0, 100), run(policy("mru", "kernel"), 0, 0)
	recorded.Advice = &bench.Advice{Policy: "arc", Ratios: map[string]float64{"arc": 0.6, "lfu": 0.45}}
	killed.Failure = "out of memory"
	dir := t.TempDir()
	must(t, Save(dir, "one", []bench.Result{
		recorded, killed, run(bench.Setting{Classic: true}, 0, 80), run(bench.Setting{}, 0, 100), run(policy("arc", "kernel"), 0, 54),
		run(policy("lfu", "kernel"), 0, 45), run(policy("lfu", "kernel"), 1, 55), run(policy("lfu", "portable"), 0, 60),
	}))
	must(t, Write(dir, filepath.Join(dir, "page")))
	page, err := os.ReadFile(filepath.Join(dir, "page"))
	must(t, err)
	for _, row := range []string{
		"| a\\|b | 80.0 | 100.0 | `lfu` | 50.0 ±10% | 1.62, 2.02 ±10% | 0.62, 0.50 ±10% | 60.0 | 80% |",
		"| a\\|b | 0.68 | **0.56** | out of memory |",
		"| a\\|b | `arc` | +20.0% | +11.1% | +11.1% `arc` |",
	} {
		if !strings.Contains(string(page), row) {
			t.Errorf("no %s in:\n%s", row, page)
		}
	}
}

func TestAutoTables(t *testing.T) {
	run := func(policy, onEngine string, mib, savedMiB int64) bench.Result {
		r := bench.Result{Workload: "w", ReadBytes: mib << 20, CPUSeconds: float64(mib), Phase: op.Phase{Ops: 1}}
		if r.Engine = onEngine; policy != "" {
			r.Policies, r.Estimate = []string{policy}, &engine.Estimate{Chosen: "arc", SavedBytes: new(savedMiB << 20)}
		}
		return r
	}
	all := runs{
		run("", "", 100, 0), run("auto", "kernel", 55, 44), run("lfu", "kernel", 50, 52), run("lru", "kernel", 90, 0),
		run("observe", "kernel", 100, 48), run("auto", "portable", 60, 35),
	}
	page := auto(all).markdown() + estimates(all).markdown()
	for _, row := range []string{
		"| w | kernel | 55.0 | 0.55 | 1.10 `lfu` | +10.0% | `arc` |",
		"| w | portable | 60.0 | 0.60 | – | – | `arc` |",
		"| w | 100.0 | +2.0% | – | −1.0% | −5.0% | +3.0% | – |",
	} {
		if !strings.Contains(page, row) {
			t.Errorf("no %s in:\n%s", row, page)
		}
	}
}

func TestEachKernelHasItsOwnBaseline(t *testing.T) {
	run := func(kernel, policy string, mib int64) bench.Result {
		r := bench.Result{Workload: "mapped-w", Kernel: kernel, ReadBytes: mib << 20, CPUSeconds: float64(mib), Phase: op.Phase{Ops: 1, Seconds: float64(mib)}}
		if policy != "" {
			r.Policies, r.Engine = []string{policy}, engine.Portable
		}
		return r
	}
	page := mapped(runs{run("b", "", 200), run("b", "mru", 50), run("a", "", 100), run("a", "mru", 50), run("a", "auto", 80)}).markdown()
	const want = "| mapped-w | a, portable | 100.0 | `mru` | 0.50 | 2.00 | −50.0% | 0.80 | 1.25 | −20.0% |\n" +
		"|  | b, portable | 200.0 | `mru` | 0.25 | 4.00 | −75.0% | – | – | – |\n"
	if !strings.Contains(page, want) {
		t.Errorf("got:\n%s", page)
	}
}

func TestAnAppIsHeldAgainstTheBetterBaselineOfEachFigure(t *testing.T) {
	run := func(s bench.Setting, mib int64, seconds, p99 float64) bench.Result {
		return bench.Result{Workload: "app-w", Job: "app-w", Setting: s, ReadBytes: mib << 20, CPUSeconds: float64(mib) / 40, Phase: op.Phase{Ops: 1, Seconds: seconds, P99: p99}}
	}
	recorded := run(bench.Setting{Sample: bench.SampleRate}, 100, 1, 1)
	recorded.Advice = &bench.Advice{Ratios: map[string]float64{"optimal": 0.2}}
	all := runs{
		run(bench.Setting{Classic: true}, 80, 10, 2), run(bench.Setting{}, 100, 8, 4), recorded,
		run(bench.Setting{Policies: []string{"lfu"}, Engine: "kernel"}, 40, 4, 3), run(bench.Setting{Policies: []string{"auto"}, Engine: "kernel"}, 60, 8, 1),
	}
	page := apps(all).markdown() + bounds(all).markdown()
	for _, row := range []string{"| w | kernel | `lfu` | 0.50 | 2.00 | 1.50 | −50.0% | 0.75 | 1.00 | 0.50 | −25.0% |", "| w | 80.0 | 100.0 | 0.25 | 31% |"} {
		if !strings.Contains(page, row) {
			t.Errorf("no %s in:\n%s", row, page)
		}
	}
}

func TestTheManualHasTheStoredResults(t *testing.T) {
	page, err := os.ReadFile("../../../docs/performance.md")
	must(t, err)
	filled, err := fillFrom(page, "../../../docs/bench")
	must(t, err)
	if diff := cmp.Diff(string(filled), string(page)); diff != "" {
		t.Errorf("run make bench REPEAT=0:\n%s", diff)
	}
}
