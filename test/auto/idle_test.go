//go:build vm

package auto

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

// readsAreProbed reports whether any of cachebpf's probes is attached where a cached page is used.
func readsAreProbed(t *testing.T) bool {
	var links link.Iterator
	defer links.Close()
	for links.Next() {
		info, err := links.Link.Info()
		guest.Must(t, err)
		program, err := ebpf.NewProgramFromID(info.Program)
		guest.Must(t, err)
		about, err := program.Info()
		guest.Must(t, err)
		guest.Must(t, program.Close())
		if slices.Contains([]string{"cachebpf_read", "cachebpf_kprobe", "cachebpf_fault"}, about.Name) {
			return true
		}
	}
	return false
}

// expectUnprobed does some work until it has gone unprobed many times in a row. A glimpse may come between.
func expectUnprobed(t *testing.T, work func()) {
	t.Helper()
	guest.Eventually(t, func() error {
		for times := range 16 {
			if work(); readsAreProbed(t) {
				return fmt.Errorf("reads are probed after %d times", times)
			}
		}
		return nil
	})
}

func TestReadsAreProbedOnlyWhileAPolicyCouldSaveSome(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	b, fitting := newBox(t, newFile(t), "auto"), guest.Pages(0, cachePages/2)
	hit := func() { b.worker.ReadAgain(t, b.file, fitting, 4) }
	expectUnprobed(t, hit)
	const want = cachePages / 2 * guest.PageSize
	if s := b.Active(t); s.Misses < cachePages/2 || *s.ReadBytes < want*9/10 || *s.ReadBytes > want*11/10 {
		t.Errorf("after %d bytes were read: %s", want, describe(s))
	}

	t.Run("beside a log", func(t *testing.T) {
		before, log := b.Active(t), guest.NewFile(t, guest.Dir(t), 0)
		expectUnprobed(t, func() { b.worker.Append(t, log, mib) })
		if s := b.Active(t); s.FallbackEvictions == 0 || *s.ReadBytes > *before.ReadBytes+mib || s.MemoryBytes != before.MemoryBytes {
			t.Errorf("writes should count as no reads, and load nothing: %s\nbefore: %s", describe(s), describe(before))
		}
	})

	t.Run("after a stream", func(t *testing.T) {
		const steps = 24
		var probed int
		for step := range slices.Chunk(guest.Pages(cachePages, 4*cachePages), 3*cachePages/steps) {
			if b.read(t, step); readsAreProbed(t) {
				probed++
			}
		}
		// A look lasts for two turnovers at least.
		if probed < steps/3 {
			t.Errorf("the cache has turned over three times, and its uses were seen in %d of %d steps", probed, steps)
		}
		// Going back to the start would be a loop, for which auto has a policy.
		fitting = guest.Pages(4*cachePages-cachePages/4, 4*cachePages)
		expectUnprobed(t, hit)
	})

	t.Run("beside a fixed policy", func(t *testing.T) {
		other := guest.NewCgroup(t, 0).Attach(t, "lru")
		if !readsAreProbed(t) {
			t.Error("lru is not told of uses")
		}
		other.Detach(t)
		expectUnprobed(t, hit)
	})
	b.loopUntilChosen(t, goodAtLoops...)
}

func TestNothingIsTriedInACacheThatInodesHaveCrowdedOut(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	b := newBox(t, newFile(t), "auto")
	// A name that is looked up in vain leaves a dentry, of about 200 bytes.
	misses := b.Command(t, "sh", "-c", `cd "$0"; seq 34000 | xargs rm -f`, guest.Dir(t))
	limit := guest.Read(t, string(b.Cgroup)+"/memory.max")
	b.Set(t, "memory.max", "max")
	guest.Must(t, misses.Run())
	b.Set(t, "memory.max", limit)
	if slab := b.Stat(t, "memory.stat", "slab_reclaimable"); slab < cachePages*guest.PageSize*3/4 {
		t.Fatalf("there are only %d bytes of slab", slab)
	}
	expectUnprobed(t, func() { b.read(t, guest.Pages(0, cachePages/2)) })
	if s := b.Active(t); s.FallbackEvictions < cachePages || s.Changes != 0 {
		t.Error(describe(s))
	}
}

func TestTheHitsOfAnIdleAutoAreEstimated(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	const times = 8
	b, fitting := newBox(t, newFile(t), "auto"), guest.Pages(0, cachePages/2)
	b.read(t, fitting)
	var reads uint64
	s := b.Active(t)
	for deadline := time.Now().Add(2 * time.Minute); s.Hits == 0 && time.Now().Before(deadline); s = b.Active(t) {
		for range 8 {
			b.worker.ReadAgain(t, b.file, fitting, times)
			reads += times * cachePages / 2
		}
	}
	// An emulator is slow at code that has just been patched, which is when a glimpse counts.
	if t.Logf("%d hits of %d", s.Hits, reads); !s.HitsEstimated || s.Hits < reads/4 || s.Hits > 2*reads {
		t.Error(describe(s))
	}
}
