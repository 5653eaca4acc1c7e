//go:build vm

package auto

import (
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// BenchmarkFollow gives the turnovers of the cache from the start of each phase to auto's first change of course in it.
// Filling the cache counts as one.
func BenchmarkFollow(b *testing.B) {
	box := newBox(b, newFile(b), "auto")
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
