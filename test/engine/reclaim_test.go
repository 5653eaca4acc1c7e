//go:build vm

package engine

import (
	"fmt"
	"os"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func vmstat(t *testing.T, name string) int64 { return guest.Cgroup("/proc").Stat(t, "vmstat", name) }

func TestMemoryHigh(t *testing.T) {
	guest.WithEachLRU(t, func(t *testing.T) {
		cgroup := guest.NewCgroup(t, 0)
		cgroup.Set(t, "memory.high", fmt.Sprint(limit))
		box{cgroup.Attach(t, "mru"), cgroup.Worker(t)}.expectMRUDecides(t, guest.NewFile(t, guest.Dir(t), tooBig))
	})
}

func TestLimitOnAnAncestor(t *testing.T) {
	cgroup := guest.NewCgroup(t, limit).Child(t, "unlimited")
	box{cgroup.Attach(t, "mru"), cgroup.Worker(t)}.expectMRUDecides(t, guest.NewFile(t, guest.Dir(t), tooBig))
}

func TestLimitThatComesAndGrows(t *testing.T) {
	guest.FixWindows(t)
	file, cgroup := guest.NewFile(t, guest.Dir(t), 2*tooBig), guest.NewCgroup(t, 0)
	b := box{cgroup.Attach(t, "mru"), cgroup.Worker(t)}
	if s := b.Stats(t); (s.State == engine.Waiting) != (guest.Engine() == engine.Portable) {
		t.Errorf("with no limit: %+v", s)
	}
	cgroup.Set(t, "memory.max", fmt.Sprint(limit))
	small := b.loop(t, file, 2*tooBig, 1)
	cgroup.Set(t, "memory.max", fmt.Sprint(2*limit))
	large := b.loop(t, file, 2*tooBig, 1)
	t.Logf("a pass read %.2f of the file, and %.2f with twice the limit; %+v", small, large, b.Active(t))
	if small > 0.85 || large > 0.5 {
		t.Error("mru does not follow the limit")
	}
}

// lruBox has read a file twice, and returns the order in which lru should evict it.
func lruBox(t *testing.T) (b box, file string, victims []uint32) {
	file, victims, b = guest.NewFile(t, guest.Dir(t), fits), shuffled(fitsPages, 2), newBox(t, "lru")
	b.ReadInStep(t, b.Attachment, file, shuffled(fitsPages, 1))
	b.ReadInStep(t, b.Attachment, file, victims)
	return b, file, victims
}

func TestMemoryReclaim(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	guest.WithEachLRU(t, func(t *testing.T) {
		b, file, victims := lruBox(t)
		b.Set(t, "memory.reclaim", fmt.Sprint(fits/3))
		expectEvictedFirst(t, file, victims)
	})
}

// The cgroup has no limit: the whole guest runs short, on both of its nodes.
func TestGlobalReclaim(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	guest.WithEachLRU(t, func(t *testing.T) {
		guest.DropCaches(t)
		const room, size = 160 * guest.MiB, 256 * guest.MiB
		file := guest.NewFile(t, guest.Dir(t), size)
		cgroup := guest.NewCgroup(t, 0)
		b := box{cgroup.Attach(t, "mru"), cgroup.Worker(t)}
		hog := guest.NewCgroup(t, 0).Worker(t)
		hog.Allocate(t, int(vmstat(t, "nr_free_pages"))*guest.PageSize-room)

		share, s := b.loop(t, file, size, 1), b.Active(t)
		t.Logf("a pass read %.2f of the file; %+v", share, s)
		if share > 0.85 || s.Evictions < 4*s.FallbackEvictions {
			t.Error("mru does not decide")
		}
	})
}

func TestMigrationKeepsPlaceAndState(t *testing.T) {
	file, order, b := guest.NewFile(t, guest.Dir(t), fits), shuffled(fitsPages, 1), newBox(t, "stateful")
	b.ReadInStep(t, b.Attachment, file, order)
	before := vmstat(t, "pgmigrate_success")
	// Every page moves, and the file ends up on both nodes.
	b.Touch(t, file, order)
	b.Migrate(t, file, 1)
	b.Migrate(t, file, 0)
	b.Unmap(t, file)
	b.Touch(t, file, guest.Pages(0, fitsPages/2))
	b.Migrate(t, file, 1)
	b.Unmap(t, file)
	guest.Write(t, "/proc/sys/vm/compact_memory", "1")
	if moved := vmstat(t, "pgmigrate_success") - before; moved < fitsPages {
		t.Fatalf("only %d pages migrated", moved)
	}
	b.expectAllTracked(t, file)
	b.squeeze(t, fitsPages/3)
	expectEvictedFirst(t, file, order)
}

func TestAnonymousAndSharedMemoryStayWithTheKernel(t *testing.T) {
	guest.Swap(t)
	guest.WithEachLRU(t, func(t *testing.T) {
		b, shared := newBox(t, "mru"), guest.Mount(t, "-t", "tmpfs", "tmpfs")+"/file"
		b.Append(t, shared, limit*3/4)
		b.Allocate(t, limit*3/4)
		if s := b.Active(t); s.TrackedPages > 64 || s.Evictions > 64 {
			t.Errorf("the policy has seen them: %+v", s)
		}
		if swapped := guest.Read(t, string(b.Cgroup)+"/memory.swap.current"); swapped == "0" {
			t.Error("nothing was swapped")
		}
		// The portable engine first gives the kernel a turn, in which to swap more of them.
		file := guest.NewFile(t, guest.Dir(t), tooBig)
		for pass := 0; pass < 16 && b.Active(t).Evictions <= 64; pass++ {
			b.Scan(t, file, readSize)
		}
		if s := b.Active(t); s.Evictions <= 64 {
			t.Errorf("beside them, the policy evicts no file page: %+v", s)
		}
		must(t, os.Remove(shared))
	})
}
