package trace

import (
	"slices"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/advice/recording"
)

func TestIdlePagesAreDropped(t *testing.T) {
	// One line for each second
	requests := []uint32{
		0, 1,
		0,
		0,
		0, 1,
	}
	in := &Trace{Requests: requests, Pages: 2, Recorded: &Recorded{Uses: make([]Use, len(requests))}}
	for second, end := range []int{2, 3, 4, 6} {
		in.Recorded.Gauges = append(in.Recorded.Gauges, Gauge{recording.Gauge{Elapsed: time.Duration(second+1) * time.Second}, end})
	}
	out, err := in.WithMaxIdle(2 * time.Second)
	if err != nil || !slices.Equal(out.Requests, []uint32{0, 1, 0, 0, 1, 0, 1}) ||
		!slices.Equal(out.Recorded.Uses, []Use{4: {Action: Dropping}, 6: {}}) || out.Recorded.Gauges[3].Requests != 7 {
		t.Errorf("got %v, %+v, %v", out.Requests, out.Recorded, err)
	}
	if out, _ := in.WithMaxIdle(4 * time.Second); !slices.Equal(out.Requests, requests) {
		t.Errorf("got %v", out.Requests)
	}
	if _, err := (&Trace{}).WithMaxIdle(time.Second); err == nil {
		t.Error("a trace without times was taken")
	}
}
