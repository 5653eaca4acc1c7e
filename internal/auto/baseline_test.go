package auto

import (
	"math"
	"testing"
)

func TestTheKernelCorrectsItsModel(t *testing.T) {
	const pages = 500
	var b baseline
	for range 100 {
		b.hear(lap{reads: 100, missed: 40, read: 40}, 20, 0, pages, true, false)
	}
	// What a policy misses says nothing of the kernel.
	for range 100 {
		b.note(true, false, pages)
		b.hear(lap{reads: 100, missed: 5, read: 5}, 20, 0, pages, true, false)
	}
	for name, c := range map[string]struct{ modelled, want float64 }{"the same workload": {22, 1.8}, "another": {90, 1}, "no misses": {0, 1}} {
		if got := b.correction(c.modelled, 100, pages); math.Abs(got-c.want) > 0.1 {
			t.Errorf("%s: got %.2f, want %.2f", name, got, c.want)
		}
	}
}
