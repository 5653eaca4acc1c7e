package report

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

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

func TestTheManualHasTheStoredResults(t *testing.T) {
	all, err := load("../../../docs/bench")
	must(t, err)
	page, err := os.ReadFile("../../../docs/performance.md")
	must(t, err)
	filled, err := fill(page, all)
	must(t, err)
	if diff := cmp.Diff(string(filled), string(page)); diff != "" {
		t.Errorf("run make bench REPEAT=0:\n%s", diff)
	}
}
