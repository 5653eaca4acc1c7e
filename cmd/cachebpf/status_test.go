package main

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
)

func TestTopShowsTheLastInterval(t *testing.T) {
	web := attach.Status{
		ID: strings.Repeat("a", 64), Name: "web\x1b[2J", Policy: "mru", Engine: "kernel", EngineReason: "this kernel has it",
		CachedBytes: 3 << 20, Stats: engine.Stats{State: engine.Active, Hits: 1000, Misses: 1000, MemoryBytes: 2048},
	}
	web.SavedBytes, web.ReadBytes, web.SavedSeconds, web.CPUSeconds = new(int64(5<<20)), new(uint64), new(9.0), new(1.0)
	backup := attach.Status{ID: "cgroup-7", Cgroup: "/backup", Policy: "lru", Engine: "kernel", EngineReason: "this kernel has it"}
	backup.Misses = 50
	before := []attach.Status{web, backup}

	web.Hits, web.Misses, web.Evictions, web.FallbackEvictions = 1060, 1020, 18, 2
	web.SavedBytes, web.Warning = new(int64(3<<20)), "it reads more"
	web.ReadBytes, web.SavedSeconds, web.CPUSeconds, web.Verdict = new(uint64(10<<20)), new(6.0), new(1.05), engine.Losing
	backup.Policy, backup.AttachedAt = "fifo", time.Now()
	backup.Stats = engine.Stats{State: engine.Ejected, Reason: "it proposed nothing", Misses: 80}

	var got strings.Builder
	if err := printFrame(&got, activity(before, []attach.Status{web, backup}), 2*time.Second); err != nil {
		t.Fatal(err)
	}
	const want = `CONTAINER     NAME        POLICY  ENGINE  STATE    CACHED  HIT RATIO  MISSES/s  EVICTIONS/s  FALLBACK  MEMORY  CHOSEN  SAVED/s  SHARE   TIME SAVED/s  CPU/s  VERDICT
cgroup-7      /backup     fifo    kernel  ejected  0B      0.0%       40        0            -         0B      -       -        -       -             -      -
aaaaaaaaaaaa  web\x1b[2J  mru     kernel  active   3MiB    75.0%      10        9            10.0%     2KiB    -       -1MiB    -25.0%  -1.5s         25ms   losing

The kernel engine is in use: this kernel has it
cgroup-7 is ejected: it proposed nothing
aaaaaaaaaaaa has a warning: it reads more

`
	if diff := cmp.Diff(want, got.String()); diff != "" {
		t.Error(diff)
	}
}

func TestStatusSaysWhatObserveHasFound(t *testing.T) {
	s := attach.Status{ID: "db", Policy: "observe"}
	s.Estimate = engine.Estimate{
		Chosen: "arc", Evidence: "it reads less", SavedBytes: new(int64(1 << 20)), ReadBytes: new(uint64(4 << 20)),
		ReadBytesHalfMemory: new(uint64(9 << 20)), ReadBytesDoubleMemory: new(uint64(2 << 20)),
	}
	want := []string{
		"db would follow arc: it reads less",
		"db has read 4MiB from disk, of which auto would have saved 1MiB; with half the memory it would have read 9MiB, and with twice 2MiB",
	}
	if diff := cmp.Diff(want, estimateNotes(s)); diff != "" {
		t.Error(diff)
	}
}

func TestStatusSaysHowTheControlsAreDoing(t *testing.T) {
	s := attach.Status{ID: "db", Controls: map[string]string{"keep": "*.idx", "max-cache": "25%"}}
	s.Enforcement = &engine.Enforcement{MaxCacheBytes: 1 << 30, Unmatched: []string{"keep=*.idx"}, Unmet: []string{"why"}}
	want := []string{
		"db has max-cache=25% (1GiB) keep=*.idx",
		"db has cached no file that matches keep=*.idx; `cachebpf files db` shows the paths",
		"db falls short of its controls: why",
	}
	if diff := cmp.Diff(want, controlNotes(s)); diff != "" {
		t.Error(diff)
	}
}

func TestNoAttachmentsAreAnEmptyArray(t *testing.T) {
	var got strings.Builder
	if err := printJSON[attach.Status](&got, nil); err != nil || got.String() != "[]\n" {
		t.Errorf("got %q, %v", got.String(), err)
	}
}
