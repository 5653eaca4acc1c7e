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
		want    []outcome
	}{
		"faster":           {[]window{slow, usual}, []outcome{trialBegins, trialWon}},
		"fewer reads":      {[]window{usual, {200, time.Millisecond}}, []outcome{trialBegins, trialWon}},
		"slower":           {[]window{usual, slow, slow, slow}, []outcome{trialBegins, trialGoesOn, trialGoesOn, trialLost}},
		"slower by chance": {[]window{usual, slow, usual}, []outcome{trialBegins, trialGoesOn, trialWon}},
		"too few to tell":  {[]window{usual, {trialCalls - 1, time.Microsecond}}, []outcome{trialBegins, trialGoesOn}},
		"the reader stops": {
			append([]window{usual}, slices.Repeat([]window{idle}, 11)...),
			slices.Concat([]outcome{trialBegins}, slices.Repeat([]outcome{trialGoesOn}, 10), []outcome{trialAbandoned}),
		},
	} {
		var tr trial
		var now pace
		var got []outcome
		for _, w := range c.windows {
			now = pace{now.at.Add(time.Second), now.spent + time.Duration(w.calls)*w.each, now.bytes + 4096*w.calls, now.calls + w.calls}
			got = append(got, tr.hear(now))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
