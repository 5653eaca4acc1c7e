//go:build vm

package engine

import (
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// Each page is read twice, in two random orders. That gives the three policies
// three different orders of eviction.
func TestThePolicyDecidesWhatStays(t *testing.T) {
	first, second := shuffled(fitsPages, 1), shuffled(fitsPages, 2)
	lastFirst := slices.Clone(second)
	slices.Reverse(lastFirst)

	guest.WithEachLRU(t, func(t *testing.T) {
		for _, c := range []struct {
			policy  string
			params  []string
			victims []uint32
		}{{"fifo", nil, first}, {"lru", nil, second}, {"mru", []string{"skip", "0"}, lastFirst}} {
			t.Run(c.policy, func(t *testing.T) {
				file, b := guest.NewFile(t, guest.Dir(t), fits), newBox(t, c.policy, c.params...)
				b.ReadInStep(t, b.Attachment, file, slices.Concat(first, second))
				s := b.Active(t)
				if s.Hits < fitsPages-1 || s.Hits > fitsPages+64 || s.Misses < fitsPages || s.Misses > fitsPages+64 {
					t.Errorf("want about %d hits and as many misses, got %+v", fitsPages, s)
				}
				b.squeeze(t, fitsPages/3)
				expectEvictedFirst(t, file, c.victims)
			})
		}
	})
}

func TestNoopLeavesEvictionToTheKernel(t *testing.T) {
	b := newBox(t, "noop")
	b.Scan(t, guest.NewFile(t, guest.Dir(t), tooBig), readSize)
	if s := b.Active(t); s.Evictions != 0 || s.FallbackEvictions < (tooBig-limit)/guest.PageSize || s.Misses < tooBig/guest.PageSize {
		t.Errorf("got %+v", s)
	}
}

func TestLoopingScan(t *testing.T) {
	file := guest.NewFile(t, guest.Dir(t), guest.LoopSize)
	guest.WithEachLRU(t, func(t *testing.T) {
		if guest.LoopRatio(t, file) > 0.42 {
			t.Error("want at most 0.42")
		}
	})
}
