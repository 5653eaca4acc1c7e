package pagecache

import (
	"flag"
	"maps"
	"testing"

	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

// Merging may never add a page, since that one could be another cgroup's.
func TestMergeCoversExactlyTheVictims(t *testing.T) {
	type page struct {
		file  file
		index uint64
	}
	const order = 2
	rapid.Check(t, func(t *rapid.T) {
		var victims []victim
		want := map[page]bool{}
		for _, n := range rapid.SliceOfDistinct(rapid.Uint32Range(0, 63), rapid.ID).Draw(t, "folios") {
			v := victim{
				Device: n / 32, Subvolume: n / 16 % 2, Inode: uint64(n / 8 % 2), Index: n % 8 << order,
				Order: rapid.SampledFrom([]uint16{0, order, order}).Draw(t, "order"),
				Verdict: rapid.SampledFrom([]probesCachebpfVerdict{
					verdictDrop, verdictDrop, verdictDrop, probesCachebpfVerdictCACHEBPF_VICTIM_MAPPED, verdictGone,
				}).Draw(t, "verdict"),
			}
			victims = append(victims, v)
			for i := uint32(0); v.Verdict == verdictDrop && i < 1<<v.Order; i++ {
				want[page{fileOf(&v), uint64(v.Index + i)}] = true
			}
		}

		got := map[page]bool{}
		for _, e := range merge(nil, victims) {
			if want[page{e.file, e.index + e.pages}] {
				t.Fatalf("%+v could be longer", e)
			}
			for i := range e.pages {
				got[page{e.file, e.index + i}] = true
			}
		}
		if !maps.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}
