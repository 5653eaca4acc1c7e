package portable

import (
	"flag"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestACapIsNotMisledByALateCensus(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		slack := cgroup.Slack(rapid.SampledFrom([]int{2, 192}).Draw(t, "cpus"))
		cached := rapid.Uint64Range(0, 1<<20).Draw(t, "cached at the attach")
		now, stat, flushedAt, flushedChanges := time.Now(), cached, time.Now(), uint64(0)
		var s capState
		var lag unsettled
		var c pagecache.Counters
		for range 100 {
			if changesOf(c)-flushedChanges > slack || now.Sub(flushedAt) >= cgroup.StatDelay {
				stat, flushedAt, flushedChanges = cached, now, changesOf(c)
			}
			if s.correct(stat, min(lag.count(changesOf(c), now), slack), c); s.cached(c) != cached {
				t.Fatalf("%d pages are cached, memory.stat has %d, and the cap goes by %d", cached, stat, s.cached(c))
			}
			read, deleted := rapid.Uint64Range(0, 2000).Draw(t, "read"), rapid.Uint64Range(0, min(cached, 2000)).Draw(t, "deleted")
			cached, c.Misses, c.Deleted = cached+read-deleted, c.Misses+read, c.Deleted+deleted
			now = now.Add(time.Duration(rapid.IntRange(100, 3000).Draw(t, "ms")) * time.Millisecond)
		}

		// What the probes have missed counts once the cache has been quiet.
		for range 2 {
			now = now.Add(cgroup.StatDelay)
			s.correct(cached+7, min(lag.count(changesOf(c), now), slack), c)
		}
		if s.cached(c) != cached+7 {
			t.Fatalf("the cap goes by %d of %d pages", s.cached(c), cached+7)
		}
	})
}
