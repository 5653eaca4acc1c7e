//go:build vm

package turns

import (
	"testing"

	"github.com/prometheus/procfs"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

// expectLike holds a policy in a shared memory against itself under a limit of its own, of the size that it was left.
func expectLike(t *testing.T, s setting, got, alone, kernel outcome) {
	t.Helper()
	if gain, possible := kernel.read-got.read, kernel.read-alone.read; possible < kernel.read/5 || gain < possible*4/5 || got.stats.State != engine.Active {
		t.Errorf("%s has read %d MiB, under a limit of its own %d, and no policy %d", s, got.read>>20, alone.read>>20, kernel.read>>20)
	}
	expectTrue(t, s, got, kernel)
}

func TestALimitThatIsShared(t *testing.T) {
	const passes = 6
	dir := slowDir(t)
	file, hot := guest.NewFile(t, dir, 170*mib), guest.NewFile(t, dir, 40*mib)
	var sibling guest.Cgroup
	var siblingRead int64
	shared := func(t *testing.T) guest.Cgroup {
		parent := guest.NewCgroup(t, 160*mib)
		sibling = parent.Child(t, "sibling")
		return parent.Child(t, "looping")
	}
	beside := func(t *testing.T, c guest.Cgroup) {
		w, other := c.Worker(t), sibling.Worker(t)
		loop(t, other, hot, 2)
		stop := other.KeepScanning(t, hot)
		loop(t, w, file, passes)
		stop()
		siblingRead = sibling.BytesRead(t)
		t.Logf("the sibling has read %d MiB", siblingRead>>20)
	}
	kernel := none.run(t, shared, beside)
	most := siblingRead*102/100 + mib
	for _, s := range []setting{auto, mru} {
		got := s.run(t, shared, beside)
		if siblingRead > most { // The kernel itself takes hot pages in a rare run.
			got = s.run(t, shared, beside)
		}
		if siblingRead > most {
			t.Errorf("beside %s the sibling has read %d MiB, want %d at most", s, siblingRead>>20, most>>20)
		}
		expectLike(t, s, got, s.run(t, limit(116*mib), func(t *testing.T, c guest.Cgroup) { loop(t, c.Worker(t), file, passes) }), kernel)
	}
}

func TestASiblingsColdCacheIsTaken(t *testing.T) {
	const size = 100 * mib
	dir := slowDir(t)
	file, cold := guest.NewFile(t, dir, size), guest.NewFile(t, dir, 120*mib)
	guest.WithEachLRU(t, func(t *testing.T) {
		expectOneMorePass(t, size, func(t *testing.T) guest.Cgroup {
			parent := guest.NewCgroup(t, 160*mib)
			loop(t, parent.Child(t, "sibling").Worker(t), cold, 1)
			return parent.Child(t, "looping")
		}, func(t *testing.T, c guest.Cgroup) { loop(t, c.Worker(t), file, 6) }, mru)
	})
}

func TestNoLimit(t *testing.T) {
	const passes, free = 4, 182 * mib
	file := guest.NewFile(t, slowDir(t), 300*mib)
	var used int64
	work := func(t *testing.T, c guest.Cgroup) {
		loop(t, c.Worker(t), file, passes)
		used = c.Used(t)
	}
	guest.DropCaches(t)
	proc, err := procfs.NewDefaultFS()
	guest.Must(t, err)
	host, err := proc.Meminfo()
	guest.Must(t, err)
	guest.NewCgroup(t, 0).Worker(t).Allocate(t, int(*host.MemAvailableBytes)-free)

	kernel := none.run(t, limit(0), work)
	for _, s := range []setting{auto, mru} {
		got := s.run(t, limit(0), work)
		expectLike(t, s, got, s.run(t, limit(used*9/10), work), kernel)
	}
}
