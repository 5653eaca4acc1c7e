//go:build vm

package engine

import (
	"slices"
	"testing"

	"golang.org/x/sys/unix"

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
				b.squeeze(t, fitsPages/3)
				expectEvictedFirst(t, file, c.victims)

				s := b.Active(t)
				if s.Hits < fitsPages-1 || s.Hits > fitsPages+64 || s.Misses < fitsPages || s.Misses > fitsPages+64 {
					t.Errorf("want about %d hits and as many misses, got %+v", fitsPages, s)
				}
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

const (
	loopSize  = 320 * guest.MiB
	loopLimit = 224 * guest.MiB
)

func TestLoopingScan(t *testing.T) {
	file := guest.NewFile(t, guest.Dir(t), loopSize)
	guest.WithEachLRU(t, func(t *testing.T) {
		loop := func(policy string) float64 {
			b := box{Attachment: guest.Attachment{Cgroup: guest.NewCgroup(t, loopLimit)}}
			if policy != "" {
				b.Attachment = b.Attach(t, policy)
			}
			b.Worker = b.Cgroup.Worker(t)
			// On one node, since how a cache falls across two makes the kernel's figure vary.
			must(t, unix.SchedSetaffinity(b.PID(), &unix.CPUSet{1}))
			defer guest.Uncache(t, file)
			return b.loop(t, file, loopSize, 2)
		}
		kernel, mru := loop(""), loop("mru")
		t.Logf("a pass reads %.3f of the file under the kernel's policy and %.3f under mru: a ratio of %.3f", kernel, mru, mru/kernel)
		if mru/kernel > 0.42 {
			t.Error("want at most 0.42")
		}
	})
}
