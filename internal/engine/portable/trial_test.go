package portable

import (
	"slices"
	"testing"
	"time"
)

func TestATrialGoesByTheTimeThatAByteTakes(t *testing.T) {
	type window struct {
		calls int64
		each  time.Duration
	}
	usual, slow, idle := window{1000, time.Millisecond}, window{500, 2 * time.Millisecond}, window{}
	for name, c := range map[string]struct {
		windows []window
		// want follows the windows before the change.
		want []outcome
	}{
		"faster":                {[]window{slow, slow, usual}, []outcome{trialWon}},
		"fewer reads":           {[]window{usual, usual, {200, time.Millisecond}}, []outcome{trialWon}},
		"slower":                {[]window{usual, usual, slow, slow, slow}, []outcome{trialGoesOn, trialGoesOn, trialLost}},
		"slower by chance":      {[]window{usual, usual, slow, usual}, []outcome{trialGoesOn, trialWon}},
		"slow before by chance": {[]window{usual, slow, slow, slow, slow}, []outcome{trialGoesOn, trialGoesOn, trialLost}},
		"too few to tell":       {[]window{usual, usual, {trialCalls - 1, time.Microsecond}}, []outcome{trialGoesOn}},
		"the reader stops": {
			append([]window{usual, usual}, slices.Repeat([]window{idle}, 11)...),
			append(slices.Repeat([]outcome{trialGoesOn}, 10), trialAbandoned),
		},
	} {
		var tr trial
		var now pace
		var got []outcome
		for _, w := range c.windows {
			now = pace{now.at.Add(time.Second), now.spent + time.Duration(w.calls)*w.each, now.bytes + 4096*w.calls, now.calls + w.calls}
			got = append(got, tr.hear(now))
		}
		if want := append([]outcome{trialGoesOn, trialBegins}, c.want...); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
}
