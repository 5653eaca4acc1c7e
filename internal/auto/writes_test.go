package auto

import "testing"

func TestOnlyMoreWritesThanTheKernelsAreACost(t *testing.T) {
	for times, want := range map[float64]struct{ least, most float64 }{1: {0, 0}, 2: {10_000, 20_000}} {
		var w writes
		var cost float64
		for second := range 900 {
			s, inForce := span{seconds: 1, cpu: 0.5}, second >= 300
			if second%30 == 0 {
				if s.written = 1000; inForce {
					s.written *= times
				}
			}
			cost += w.hear(s, inForce)
		}
		if cost < want.least || cost > want.most {
			t.Errorf("%v times the writes cost %.0f pages", times, cost)
		}
	}
}
