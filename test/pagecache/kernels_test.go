//go:build vm

package pagecache

import (
	"fmt"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// Before Linux 7.1 the pages stay with the dead cgroup, and from then on they pass to its parent.
func TestADeadChildsPagesAreItsParents(t *testing.T) {
	read := func(t *testing.T, child guest.Cgroup) (file string) {
		file, worker := guest.NewFile(t, guest.Dir(t), fits), child.Worker(t)
		worker.Scan(t, file, guest.ReadSize)
		worker.Stop()
		child.Remove(t)
		return file
	}
	expectEvictable := func(t *testing.T, outer guest.Attachment, file string) {
		expectTracked(t, outer, fitsPages)
		outer.Child(t, "living").Worker(t).ReadInStep(t, outer, guest.NewFile(t, guest.Dir(t), limit), guest.Pages(0, limit/guest.PageSize))
		if left, s := guest.ResidentShare(t, file), outer.Active(t); left > 0.02 || s.FallbackEvictions > s.Evictions/10 {
			t.Errorf("fifo left %.2f of the oldest file; %+v", left, s)
		}
	}
	guest.WithEachLRU(t, func(t *testing.T) {
		t.Run("it dies under the policy", func(t *testing.T) {
			outer := guest.NewCgroup(t, limit).Attach(t, "fifo")
			expectEvictable(t, outer, read(t, outer.Child(t, "child")))
		})
		t.Run("it dies before the attach", func(t *testing.T) {
			parent := guest.NewCgroup(t, limit)
			file := read(t, parent.Child(t, "child"))
			expectEvictable(t, parent.Attach(t, "fifo"), file)
		})
		t.Run("it had a policy of its own", func(t *testing.T) {
			outer := guest.NewCgroup(t, limit).Attach(t, "fifo")
			inner := outer.Child(t, "child").Attach(t, "lru")
			file := read(t, inner.Cgroup)
			inner.Detach(t)
			expectEvictable(t, outer, file)
		})
	})
}

// The policy is told that such a folio is mapped, so it neither drops it nor takes it for dropped.
func TestALargeFolioThatIsMappedInPart(t *testing.T) {
	file, cgroup := guest.NewFile(t, guest.XFS(t), fits), guest.NewCgroup(t, limit)
	worker := cgroup.Worker(t)
	worker.Scan(t, file, guest.ReadSize)
	worker.MapSparsely(t, file, 4)
	a := cgroup.Attach(t, "count-mapped")
	expectTracked(t, a, fitsPages)
	// Folios of under four pages come at the start of a scan, and on a kernel short of memory.
	if mapped := countedByPolicy(t, a); mapped < fitsPages*9/10 {
		t.Errorf("the policy took %d of %d pages for mapped", mapped, fitsPages)
	}
}

// MGLRU marks folios accessed when it finds them young, and as a fault reads them ahead.
func TestTheKernelsOwnMarksAreNoHits(t *testing.T) {
	guest.SetMGLRU(t, true)
	file, a := guest.NewFile(t, guest.Dir(t), fits), guest.NewCgroup(t, limit).Attach(t, "noop")
	worker, r := a.Worker(t), a.Record(t, 1)
	for range 3 {
		worker.TouchAround(t, file, guest.Pages(0, fitsPages))
		for generation := range 2 {
			// It falls short, since the pages are in use. Linux 7.3 takes some, which then fault again.
			_, _ = guest.Try("sh", "-c", fmt.Sprintf("echo %d >%s/memory.reclaim", (generation+1)*guest.MiB, a.Cgroup))
		}
	}
	s := a.Active(t)
	if s.Hits > metadata || s.Misses < fitsPages {
		t.Errorf("no read or unmap has happened, and the policy has %+v", s)
	}
	if uses := r.Stop(t).Requests; uint64(len(uses)) > s.Misses+metadata {
		t.Errorf("the recording has %d uses, beyond one for each of %d misses", len(uses), s.Misses)
	}
}
