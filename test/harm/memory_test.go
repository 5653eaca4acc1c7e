//go:build vm

package harm

import (
	"cmp"
	"fmt"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestIdleAttachmentsTakeLittle(t *testing.T) {
	parent := guest.NewCgroup(t, 1800*mib)
	for i := range 25 {
		policy := cmp.Or(map[int]string{0: "tinylfu", 1: "lhd", 2: "arc"}[i], "s3fifo")
		if s := parent.Child(t, fmt.Sprint(i)).Attach(t, policy).Active(t); s.MemoryBytes == 0 || s.MemoryBytes >= mib {
			t.Errorf("%s takes %d KiB", policy, s.MemoryBytes>>10)
		}
	}
	bystander := guest.NewCgroup(t, 0)
	bystander.Worker(t).Allocate(t, 1200*mib)
	if kills := guest.Cgroup("/proc").Stat(t, "vmstat", "oom_kill"); kills > 0 {
		t.Errorf("%d processes were killed", kills)
	}
}

func TestTablesFollowTheCache(t *testing.T) {
	const size = 96 * mib
	file, b := guest.NewFile(t, guest.Dir(t), size), newBox(t, guest.NewCgroup(t, 1800*mib).Child(t, "a"), "s3fifo")
	b.Scan(t, file, guest.ReadSize)
	s := b.awaitTracked(t, size)
	t.Logf("%+v", s)
	if s.MemoryBytes > mib+3*size/50 {
		t.Errorf("%d KiB are too much for %d MiB of cache", s.MemoryBytes>>10, size>>20)
	}
}

func (b box) awaitTracked(t *testing.T, size uint64) (s engine.Stats) {
	t.Helper()
	guest.Eventually(t, func() error {
		if s = b.InForce(t); s.TrackedPages < size/guest.PageSize*9/10 || s.Reason != "" {
			return fmt.Errorf("got %+v", s)
		}
		return nil
	})
	return s
}

func TestTheBudgetBoundsAllTogether(t *testing.T) {
	// The probes take 2 MiB of it, and a quarter is for attachments that are yet to come.
	const size = 160 * mib
	budget := map[string]uint64{engine.Kernel: 4 * mib, engine.Portable: 10 * mib}[guest.Engine()]
	guest.Configure(t, fmt.Sprintf("limits.max_memory = '%d'", budget))
	var boxes []box
	var files []string
	for range 2 {
		boxes, files = append(boxes, newBox(t, guest.NewCgroup(t, 400*mib), "s3fifo")), append(files, guest.NewFile(t, guest.Dir(t), size))
	}
	// Single pages, since a large folio takes little to track.
	read := func(i int) { boxes[i].Read(t, files[i], guest.Pages(0, size/guest.PageSize)) }
	read(0)
	boxes[0].InForce(t)
	read(1)
	var first, second engine.Stats
	guest.Eventually(t, func() error {
		if first, second = boxes[0].InForce(t), boxes[1].InForce(t); second.Reason != engine.ReasonBudget {
			return fmt.Errorf("got %+v", second)
		}
		return nil
	})
	t.Logf("%+v, %+v", first, second)
	if first.MemoryBytes+second.MemoryBytes > budget*3/4 {
		t.Error("together they take more than the budget")
	}

	boxes[0].Detach(t)
	guest.Configure(t, "limits.max_memory = '16MiB'")
	boxes[1].InForce(t) // The kernel engine learns of the budget as a policy is examined.
	guest.Uncache(t, files[1])
	read(1)
	boxes[1].awaitTracked(t, size)
}

func TestTheKernelEngineChargesTheContainer(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	const size = 128 * mib
	file, b := guest.NewFile(t, guest.Dir(t), size), newBox(t, guest.NewCgroup(t, 0), "noop")
	b.Detach(t)
	b.Read(t, file, guest.Pages(0, size/guest.PageSize))
	kernel := func() int64 { return b.Stat(t, "memory.stat", "kernel") }
	before := kernel()
	a := b.Attach(t, "lru")
	for _, tables := range []int64{size / guest.PageSize * 40, 0} {
		guest.Eventually(t, func() error {
			if charged := kernel() - before; charged < tables-mib/4 || charged > tables+mib/4 {
				return fmt.Errorf("%d KiB are charged for %d KiB of tables", charged>>10, tables>>10)
			}
			return nil
		})
		a.Detach(t)
	}
}

// Large folios leave the first tables nearly empty, and a single read-ahead of small ones would then overflow them.
func TestLargeFoliosOutgrowTheFirstTables(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	a := guest.NewCgroup(t, 64*mib).Attach(t, "mru")
	idle := a.Active(t).MemoryBytes
	a.Worker(t).Scan(t, guest.NewFile(t, guest.XFS(t), 8*mib), guest.ReadSize)
	guest.Eventually(t, func() error {
		if now := a.Active(t).MemoryBytes; now <= idle {
			return fmt.Errorf("the policy still takes %d KiB", now>>10)
		}
		return nil
	})
}
