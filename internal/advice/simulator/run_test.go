//go:build privileged

package simulator

import (
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

// simulate also checks that the policy kept to the SDK's rules and made every decision.
func simulate(t rapid.TB, name string, tr *trace.Trace, config Config) Result {
	t.Helper()
	if name == OptimalName {
		return Optimal(tr, config)
	}
	policy, err := policies.Lookup(name)
	if err != nil {
		t.Fatal(err)
	}
	result, err := Run(policy, tr, config)
	if err != nil {
		t.Fatal(err)
	}
	if result.InvalidCalls > 0 || result.FallbackEvictions > 0 && policy.Evicts() {
		t.Errorf("%+v", result)
	}
	return result
}

func zipf(pages int) func(int) int {
	z := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, uint64(pages-1))
	return func(int) int { return int(z.Uint64()) }
}

func loop(pages int) func(int) int {
	return func(i int) int { return i % pages }
}

// Each policy wins where its description says that it does.
func TestPoliciesBeatLRU(t *testing.T) {
	const pages, requests = 2000, 150_000
	random := rand.New(rand.NewPCG(3, 4))
	for name, tc := range map[string]struct {
		page     func(int) int
		policies []string
		points   float64
	}{
		"skew": {zipf(10 * pages), []string{"lfu", "s3fifo", "sieve", "arc", "lirs", "tinylfu", "lhd", "get-scan"}, 2},
		"loop": {loop(2 * pages), []string{"mru", "lirs", "tinylfu", "lhd"}, 35},
		"hot set and scan": {func(i int) int {
			if i%2 == 0 {
				return random.IntN(pages * 3 / 4)
			}
			return pages + i
		}, []string{"lfu", "s3fifo", "sieve", "arc", "lirs", "tinylfu", "lhd"}, 10},
	} {
		tr := tracetest.Generate(requests, tc.page)
		config := Config{Pages: pages, Batch: 32}
		lru := simulate(t, "lru", tr, config).HitPercent()
		for _, policy := range tc.policies {
			t.Run(name+"/"+policy, func(t *testing.T) {
				got := simulate(t, policy, tr, config).HitPercent()
				t.Logf("%.2f%%, lru %.2f%%", got, lru)
				if got < lru+tc.points {
					t.Errorf("want %.0f points more than lru", tc.points)
				}
			})
		}
	}
}

// A real cache's size wavers, and so do its batches. A policy that this upsets cannot be predicted.
func TestAFewPagesChangeLittle(t *testing.T) {
	for _, name := range policies.Names() {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(2) {
				tr := tracetest.Mixed(seed + 1)
				var percents []float64
				for pages := uint64(3620); pages < 3690; pages += 13 {
					config := Config{Pages: pages, Batch: 32 << (pages % 2)}
					percents = append(percents, simulate(t, name, tr, config).HitPercent())
				}
				if slices.Max(percents)-slices.Min(percents) > 2 {
					t.Errorf("hit ratios of %v: want them within 2 points", percents)
				}
			}
		})
	}
}

func TestLFUFollowsAMovingHotSet(t *testing.T) {
	const pages, phase = 1000, 50_000
	random := rand.New(rand.NewPCG(5, 6))
	tr := tracetest.Generate(5*phase, func(i int) int { return i/phase*pages + random.IntN(pages*9/10) })
	ageing := simulate(t, "lfu", tr, Config{Pages: pages, Batch: 1}).HitPercent()
	frozen := simulate(t, "lfu", tr, Config{Pages: pages, Batch: 1, Params: map[string]string{"half_life": "1000"}}).HitPercent()
	t.Logf("%.2f%% with ageing, %.2f%% without", ageing, frozen)
	if ageing < 80 || ageing < 2*frozen {
		t.Error("want 80% or more, and twice what it has without ageing")
	}
}

// The window is half of the cache here, and all of it once the cache has shrunk.
func TestLFUsWindowShrinksWithTheCache(t *testing.T) {
	const pages, hot = 500, 200
	policy, err := policies.Builtin("lfu")
	if err != nil {
		t.Fatal(err)
	}
	cache, err := OpenMiniature(policy, map[string]string{"window": "50"}, 2*pages)
	if err != nil {
		t.Fatal(err)
	}
	defer cache.Close()
	read := func(first, count uint32) (hits uint64) {
		var requests []Request
		for page := range count {
			requests = append(requests, NewRequest(first+page, trace.Reading))
		}
		if hits, err = cache.Replay(requests); err != nil {
			t.Fatal(err)
		}
		return hits
	}
	cache.Resize(2*pages, 1)
	read(hot, pages)
	cache.Resize(pages, 1)
	for range 4 {
		read(0, hot)
	}
	if read(2*pages, 2*pages); read(0, hot) != hot {
		t.Error("a scan has pushed hot pages out")
	}
}

func TestTinyAndHugeCaches(t *testing.T) {
	tr := tracetest.Generate(5000, zipf(50))
	for _, name := range policies.Names() {
		for _, config := range []Config{{Pages: 1, Batch: 1}, {Pages: 7, Batch: MaxBatch}, {Pages: MaxPages, Batch: 1}} {
			got, bound := simulate(t, name, tr, config), Optimal(tr, config)
			if got.Hits > bound.Hits || config.Pages == MaxPages && got.Hits != bound.Hits {
				t.Errorf("%+v, where optimal has %d hits", got, bound.Hits)
			}
		}
	}
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkRun counts CPU time, loading included, so a busy machine changes it little.
func BenchmarkRun(b *testing.B) {
	const pages = 100_000
	tr := tracetest.Generate(4_000_000, zipf(10*pages))
	for _, name := range append(policies.Names(), OptimalName) {
		b.Run(name, func(b *testing.B) {
			start := cpuTime(b)
			var result Result
			for b.Loop() {
				result = simulate(b, name, tr, Config{Pages: pages, Batch: 32})
			}
			b.ReportMetric(float64(b.N*len(tr.Requests))/1e6/(cpuTime(b)-start).Seconds(), "Mreq/cpu-s")
			b.ReportMetric(result.HitPercent(), "hit-%")
		})
	}
}
