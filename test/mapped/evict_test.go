//go:build vm

package mapped

import (
	"fmt"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

// lastPass loops over a mapped file, and returns the share of it that the last pass read.
func (b box) lastPass(t *testing.T, file string, passes int) float64 {
	var read int64
	for range passes {
		read = b.touch(t, file, all(tooBig))
		b.InForce(t)
	}
	t.Logf("the last pass read %.2f of the file; %+v", float64(read)/tooBig, b.InForce(t))
	return float64(read) / tooBig
}

func TestALoopOverAMappedFile(t *testing.T) {
	const passes = 3
	for name, dir := range map[string]func(testing.TB) string{"ext4": guest.Dir, "xfs": guest.XFS} {
		t.Run(name, func(t *testing.T) {
			file, b := guest.NewFile(t, dir(t), tooBig), newBox(t, "mru")
			// The portable engine keeps a window free, and another is on its way.
			if b.lastPass(t, file, passes) > 0.45+3*guest.WindowShare(t, tooBig) {
				t.Error("mru does not decide")
			}
			looped := b.Active(t)
			if looped.Evictions <= looped.FallbackEvictions {
				t.Error("most evictions are the kernel's")
			}
			// One use of a large folio sets many accessed bits.
			if looped.Hits > passes*tooBig/guest.PageSize {
				t.Error("there are more hits than pages were touched")
			}
			// Where the kernel's reclaim steps in, it clears accessed bits that the agent has yet to see. That spoils a pass or two.
			guest.Eventually(t, func() error {
				before := *b.InForce(t).SavedBytes
				saved := tooBig - b.touch(t, file, all(tooBig))
				s := b.Active(t)
				if estimate := *s.SavedBytes - before; s.Warning != "" || estimate < saved*3/4 || estimate > saved*5/4 {
					return fmt.Errorf("a pass saved %d bytes, but status says %d: %+v", saved, estimate, s)
				}
				return nil
			})
		})
	}
}

func TestAutoFindsAMappedLoop(t *testing.T) {
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "auto")
	guest.Eventually(t, func() error {
		if b.lastPass(t, file, 1) > 0.6+2*guest.WindowShare(t, tooBig) || b.InForce(t).Chosen == engine.KernelsOwn {
			return fmt.Errorf("auto follows %s", b.InForce(t).Chosen)
		}
		return nil
	})
}

func TestARecordingHasAMappedLoop(t *testing.T) {
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "")
	r := b.Record(t, 1)
	b.touch(t, file, all(tooBig))
	if uses, want := len(r.Stop(t).Requests), len(all(tooBig)); uses < want*9/10 || uses > want*11/10 {
		t.Errorf("it has %d uses of %d pages", uses, want)
	}
}

// With swap, advice for the wrong page would show.
func TestPrivateAndLockedPagesAreLeftAlone(t *testing.T) {
	const small = 4 * mib
	guest.Swap(t)
	guest.Sysctl(t, "vm/swappiness", "0")
	dir, b := guest.Dir(t), newBox(t, "fifo")
	private, locked, stream := guest.NewFile(t, dir, small), guest.NewFile(t, dir, small), guest.NewFile(t, dir, tooBig)
	b.Scribble(t, private, all(small/2))
	b.touch(t, private, all(small))
	b.Lock(t, locked, all(small))
	b.lastPass(t, stream, 2)
	if swapped := guest.Read(t, string(b.Cgroup)+"/memory.swap.current"); swapped != "0" {
		t.Errorf("%s bytes are swapped", swapped)
	}
	if share := guest.ResidentShare(t, locked); share < 1 {
		t.Errorf("only %.2f of the locked file is cached", share)
	}
	b.Scribble(t, private, all(small/2))
}

// The container maps them, but they are charged to its neighbour.
func TestANeighboursPagesStay(t *testing.T) {
	const shared = 8 * mib
	dir, neighbour, b := guest.Dir(t), newBox(t, ""), newBox(t, "fifo")
	file, stream := guest.NewFile(t, dir, shared), guest.NewFile(t, dir, tooBig)
	neighbour.Scan(t, file, guest.ReadSize)
	b.touch(t, file, all(shared))
	b.lastPass(t, stream, 1)
	if share := guest.ResidentShare(t, file); share < 1 {
		t.Errorf("only %.2f of them are cached", share)
	}
}

func TestControlsReachAMappingThatStays(t *testing.T) {
	const size = 16 * mib
	for _, c := range [][2]string{{"max-idle", "4s"}, {"drop", "*.cold"}} {
		t.Run(c[0], func(t *testing.T) {
			dir := guest.Dir(t)
			hot, cold := guest.NewFile(t, dir, size/8), dir+"/data.cold"
			guest.Run(t, "mv", guest.NewFile(t, dir, size), cold)
			b := newBox(t, "auto", c[0], c[1])
			b.touch(t, cold, all(size))
			b.touch(t, hot, all(size/8))
			var reread int64
			guest.Eventually(t, func() error {
				reread += b.touch(t, hot, all(size/8))
				if share := guest.ResidentShare(t, cold); share > 0.05 {
					return fmt.Errorf("%.2f of the file is cached", share)
				}
				return nil
			})
			if reread > 0 {
				t.Errorf("%d KiB of the file in use were read again", reread>>10)
			}
		})
	}
}
