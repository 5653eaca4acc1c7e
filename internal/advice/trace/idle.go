package trace

import (
	"errors"
	"slices"
	"time"
)

// WithMaxIdle returns the trace with each page dropped once it has gone unused for so long, as far as the gauges tell the time.
func (t *Trace) WithMaxIdle(idle time.Duration) (*Trace, error) {
	if t.Recorded == nil {
		return nil, errors.New("max-idle needs a trace that has times; make one with `cachebpf record`")
	}
	in, recorded := t.Recorded, *t.Recorded
	recorded.Uses, recorded.Gauges = nil, slices.Clone(in.Gauges)
	out := &Trace{Pages: t.Pages, Recorded: &recorded}
	// The requests before expired are older than idle. A page goes when its latest is among them.
	latest, copied, expired, oldest := make([]int32, t.Pages), 0, 0, 0
	copyTo := func(end int) {
		for ; copied < end; copied++ {
			latest[t.Requests[copied]] = int32(copied)
			out.Requests, recorded.Uses = append(out.Requests, t.Requests[copied]), append(recorded.Uses, in.Uses[copied])
		}
	}
	for i, now := range in.Gauges {
		copyTo(now.Requests)
		for ; oldest <= i && now.Elapsed-in.Gauges[oldest].Elapsed >= idle; oldest++ {
			for ; expired < in.Gauges[oldest].Requests; expired++ {
				if page := t.Requests[expired]; int(latest[page]) == expired && in.Uses[expired].Action != Dropping {
					out.Requests, recorded.Uses = append(out.Requests, page), append(recorded.Uses, Use{Action: Dropping})
				}
			}
		}
		recorded.Gauges[i].Requests = len(out.Requests)
	}
	copyTo(len(t.Requests))
	return out, nil
}
