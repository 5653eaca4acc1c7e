package engine

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestAnEstimateSinceAnother(t *testing.T) {
	earlier := Estimate{Changes: 1, SavedBytes: new(int64(50)), ReadBytes: new(uint64(100)), ReadBytesHalfMemory: new(uint64(9))}
	now := Estimate{Chosen: "mru", Changes: 3, SavedBytes: new(int64(20)), ReadBytes: new(uint64(130)), ReadBytesHalfMemory: new(uint64(8))}
	want := Estimate{Chosen: "mru", Changes: 2, SavedBytes: new(int64(-30)), ReadBytes: new(uint64(30)), ReadBytesHalfMemory: new(uint64(0))}
	if diff := cmp.Diff(want, now.Since(earlier)); diff != "" || *now.SavedBytes != 20 {
		t.Error(diff)
	}
}
