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

// A model that has missed the hits of a while does worse than the kernel, though it is right.
func TestAModelIsAlignedBeforeItIsMeasured(t *testing.T) {
	const pages = 500
	for name, stray := range map[string]func(*baseline){
		"unwatched": func(b *baseline) { b.hear(lap{reads: 40, missed: 40, unwatched: true}, 40, 0, pages, true, false) },
		"evicted":   func(b *baseline) { b.note(true, false, pages) },
	} {
		var b baseline
		stray(&b)
		modelled, alignments := 80.0, 0
		for range 30 {
			if b.hear(lap{reads: 100, missed: 40}, modelled, 0, pages, true, false) {
				modelled, alignments = 40, alignments+1
			}
		}
		if got := b.correction(40, 100, pages); got != 1 || alignments != 1 || b.Reads == 0 {
			t.Errorf("%s: the correction is %.2f after %d alignments, by %+v", name, got, alignments, b.Measured)
		}
	}
}
