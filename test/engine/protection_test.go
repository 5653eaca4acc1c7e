//go:build vm

package engine

import (
	"fmt"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func withEachProtection(t *testing.T, test func(t *testing.T, knob string)) {
	guest.WithEachLRU(t, func(t *testing.T) {
		for _, knob := range []string{"memory.min", "memory.low"} {
			t.Run(knob, func(t *testing.T) { test(t, knob) })
		}
	})
}

// expectProtected has one cgroup cache a file, and its sibling fill their parent's limit.
func expectProtected(t *testing.T, a guest.Attachment, protected, sibling guest.Cgroup) {
	t.Helper()
	file := guest.NewFile(t, guest.Dir(t), fits)
	protected.Worker(t).Scan(t, file, readSize)
	sibling.Worker(t).Scan(t, guest.NewFile(t, guest.Dir(t), tooBig), readSize)
	stats := a.Active(t)
	if kept := guest.Count(guest.Resident(t, file)); kept != fitsPages {
		t.Errorf("%d of %d protected pages are left; %+v", kept, fitsPages, stats)
	}
}

func TestProtectionOfThePolicysCgroup(t *testing.T) {
	withEachProtection(t, func(t *testing.T, knob string) {
		parent := guest.NewCgroup(t, limit)
		sibling, protected := parent.Child(t, "sibling"), parent.Child(t, "protected")
		protected.Set(t, knob, fmt.Sprint(2*fits))
		expectProtected(t, protected.Attach(t, "fifo"), protected, sibling)
	})
}

// The protected pages are fifo's first choice, and reclaim comes to their cgroup last.
func TestProtectionBelowThePolicysCgroup(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	withEachProtection(t, func(t *testing.T, knob string) {
		parent := guest.NewCgroup(t, limit)
		sibling, protected := parent.Child(t, "sibling"), parent.Child(t, "protected")
		protected.Set(t, knob, fmt.Sprint(2*fits))
		expectProtected(t, parent.Attach(t, "fifo"), protected, sibling)
	})
}

// As in a pod of one container: there is nobody else to take memory from.
func TestProtectionOfAnOnlyChildLeavesThePolicyInCharge(t *testing.T) {
	cgroup := guest.NewCgroup(t, limit).Child(t, "only")
	cgroup.Set(t, "memory.low", fmt.Sprint(limit))
	box{cgroup.Attach(t, "mru"), cgroup.Worker(t)}.expectMRUDecides(t, guest.NewFile(t, guest.Dir(t), tooBig))
}

// Whose pages go is the kernel's choice then, as it would be with no policy.
func TestNoRoomIsMadeForASiblingsStream(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	hot, parent := guest.NewFile(t, guest.Dir(t), fits), guest.NewCgroup(t, 2*limit)
	own, sibling := parent.Child(t, "own"), parent.Child(t, "sibling").Worker(t)
	own.Set(t, "memory.max", fmt.Sprint(limit))
	b := box{own.Attach(t, "lru"), own.Worker(t)}
	b.loop(t, hot, fits, 2)
	before := b.BytesRead(t)
	for range 12 {
		sibling.Scan(t, guest.NewFile(t, guest.Dir(t), fits), readSize)
		b.InForce(t)
		b.Scan(t, hot, readSize)
	}
	s := b.InForce(t)
	if t.Logf("%d bytes were read again; %+v", b.BytesRead(t)-before, s); s.Evictions > 0 {
		t.Error("the policy made room for the sibling")
	}
}
