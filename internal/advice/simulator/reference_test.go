//go:build privileged

package simulator

import (
	"encoding/csv"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

// TestReference compares hit ratios on public traces with those of an
// independent implementation, libCacheSim. The folder in CACHEBPF_TRACES holds
// the traces and expected.tsv: trace, requests, pages, then a column a policy.
func TestReference(t *testing.T) {
	dir := os.Getenv("CACHEBPF_TRACES")
	if dir == "" {
		t.Skip("CACHEBPF_TRACES is not set: the public traces are not part of the repository")
	}
	rows := readTable(t, filepath.Join(dir, "expected.tsv"))
	header := rows[0]
	for _, row := range rows[1:] {
		want := map[string]float64{}
		for i := 1; i < len(row); i++ {
			var err error
			if want[header[i]], err = strconv.ParseFloat(row[i], 64); err != nil {
				t.Fatal(err)
			}
		}
		tr := readTrace(t, filepath.Join(dir, row[0]))
		if len(tr.Requests) != int(want["requests"]) {
			t.Fatalf("%s: read %d requests, want %.0f", row[0], len(tr.Requests), want["requests"])
		}
		for _, name := range header[3:] {
			t.Run(fmt.Sprintf("%s/%s/%s", name, row[0], row[2]), func(t *testing.T) {
				got := simulate(t, name, tr, Config{Pages: uint64(want["pages"]), Batch: 1}).HitPercent()
				t.Logf("%.2f%%, reference %.2f%%, %+.2f", got, want[name], got-want[name])
				if low, high := tolerance(name, want); got < low || got > high {
					t.Errorf("want %.2f%% to %.2f%%", low, high)
				}
			})
		}
	}
}

func tolerance(policy string, reference map[string]float64) (low, high float64) {
	const rounding = 1e-9
	want, best := reference[policy], reference[OptimalName]+rounding
	switch policy {
	case "lru", "fifo", OptimalName:
		return want - rounding, want + rounding
	case "sieve", "arc", "s3fifo":
		return want - 1, want + 1
	case "lfu": // the reference never ages, which takes ours towards LRU
		return math.Min(want, reference["lru"]) - 3, best
	}
	return want - 3, best
}

func readTable(t *testing.T, path string) [][]string {
	t.Helper()
	r := csv.NewReader(open(t, path))
	r.Comma = '\t'
	rows, err := r.ReadAll()
	if err != nil || len(rows) < 2 {
		t.Fatalf("%s: %d rows, error %v", path, len(rows), err)
	}
	return rows
}

func readTrace(t *testing.T, path string) *trace.Trace {
	t.Helper()
	tr, err := trace.ReadFile(open(t, path), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return tr
}

func open(t *testing.T, path string) *os.File {
	t.Helper()
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() })
	return f
}
