package agent

import (
	"flag"
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/engine/portable/channel"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

// Merging may never add a page, since that one could be another cgroup's.
func TestMergeCoversExactlyTheVictims(t *testing.T) {
	type page struct {
		file  channel.File
		index uint64
	}
	const folioPages = 4
	rapid.Check(t, func(t *rapid.T) {
		var victims []channel.Victim
		want := map[page]bool{}
		for _, n := range rapid.SliceOfDistinct(rapid.Uint32Range(0, 63), rapid.ID).Draw(t, "folios") {
			v := channel.Victim{
				File:    channel.File{Device: n / 32, Inode: channel.Inode{n / 16 % 2}},
				Index:   n % 16 * folioPages,
				Pages:   rapid.SampledFrom([]uint32{1, folioPages, folioPages}).Draw(t, "pages"),
				Verdict: rapid.SampledFrom([]channel.Verdict{channel.Drop, channel.Drop, channel.Drop, channel.Mapped, channel.Gone}).Draw(t, "verdict"),
			}
			victims = append(victims, v)
			for i := uint32(0); v.Verdict == channel.Drop && i < v.Pages; i++ {
				want[page{v.File, uint64(v.Index + i)}] = true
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
