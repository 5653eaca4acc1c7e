package portable

import "testing"

func TestSweepsRestWhileTheyFindNothing(t *testing.T) {
	const cache, usual = 1 << 16, 1 << 16 / sweepsPerTurnover
	var s sweeps
	for range sweepsPerTurnover {
		if s.begin(16, cache); s.dueIn != usual {
			t.Fatalf("the next is due in %d pages, within the first turnover", s.dueIn)
		}
	}
	if s.begin(16, cache); s.dueIn != cache/2 {
		t.Errorf("the next is due in %d pages, after a barren turnover", s.dueIn)
	}
	if s.begin(cache/10, cache); s.dueIn != usual {
		t.Errorf("the next is due in %d pages, after a find", s.dueIn)
	}
}
