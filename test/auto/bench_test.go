//go:build vm

package auto

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
)

// BenchmarkMiniatures gives the CPU time to load the miniatures that a race starts with, and then its reserves.
func BenchmarkMiniatures(b *testing.B) {
	model, err := auto.HostModel()
	guest.Must(b, err)
	candidates := auto.Candidates(func(p *bpf.Policy) bool { _, err := policies.Builtin(p.Name); return err == nil })
	starters, reserves := auto.Options{Candidates: candidates}.Split("")
	for name, lanes := range map[string][]*bpf.Policy{"starters": append(starters, model), "reserves": reserves} {
		start := guest.CPUTime(b, os.Getpid())
		for _, policy := range lanes {
			cache, err := simulator.OpenMiniature(policy, nil, 1024)
			guest.Must(b, err)
			b.Cleanup(cache.Close)
		}
		b.ReportMetric(float64(guest.CPUTime(b, os.Getpid())-start), "ns-"+name)
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkFollow gives the turnovers of the cache from the start of each phase to auto's first change of course in it.
// Filling the cache counts as one.
func BenchmarkFollow(b *testing.B) {
	box := newBox(b, guest.NewFile(b, guest.TimedDir(b, 500*time.Microsecond), fileSize), "auto")
	for _, phase := range []struct {
		name     string
		requests []uint32
	}{
		{"loop", loop(8)},
		{"drift", drift(5)},
		{"loop-again", loop(8)},
	} {
		before, start := box.InForce(b), box.BytesRead(b)
		var changedAt int64
		for step := range slices.Chunk(phase.requests, cachePages/8) {
			if box.read(b, step); changedAt == 0 && box.InForce(b).Changes > before.Changes {
				changedAt = box.BytesRead(b)
			}
		}
		b.Logf("%s: from %s to %s", phase.name, before.Chosen, box.InForce(b).Chosen)
		if changedAt != 0 {
			b.ReportMetric(float64(changedAt-start)/(cachePages*guest.PageSize), phase.name+"-turnovers")
		}
	}
}
