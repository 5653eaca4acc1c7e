//go:build vm

package engine

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// lastAdded returns a real handle of a box that runs the policy faulty.
func lastAdded(t *testing.T, b box) (handle uint64) {
	dir, err := pins.Store(guest.Engine() + "1").Dir(b.ID)
	must(t, err)
	shown, err := ebpf.LoadPinnedMap(dir.MapPath(".data.shown"), nil)
	must(t, err)
	defer shown.Close()
	if must(t, shown.Lookup(uint32(0), &handle)); handle == 0 {
		t.Fatal("the policy has seen no folio")
	}
	return handle
}

func TestFaultyPolicies(t *testing.T) {
	const limit, size, neighbourSize = 16 * guest.MiB, 32 * guest.MiB, 28 * guest.MiB
	// In the order of faulty.bpf.c. With no reason, the policy stays and the kernel evicts.
	faults := []struct{ name, reason string }{
		{"nothing", engine.ReasonBarren},
		{"made-up handles", engine.ReasonInvalid},
		{"stale handles", engine.ReasonInvalid},
		{"another cgroup's handles", engine.ReasonInvalid},
		{"one folio 32 times", engine.ReasonInvalid},
		{"busy folios", ""},
		{"another policy's list", engine.ReasonInvalid},
		{"lists without end", engine.ReasonInvalid},
		{"loops without end", engine.ReasonSlow},
		{"slow", engine.ReasonSlow},
	}
	dir := guest.Dir(t)
	file, locked, neighbours := guest.NewFile(t, dir, size), guest.NewFile(t, dir, 64*guest.PageSize), guest.NewFile(t, dir, neighbourSize)

	guest.WithEachEngine(t, func(t *testing.T) {
		defer guest.Uncache(t, neighbours)
		neighbour := newBox(t, "faulty", "fault", fmt.Sprint(len(faults)))
		neighbour.ReadInStep(t, neighbour.Attachment, neighbours, guest.Pages(0, neighbourSize/guest.PageSize))
		read, foreign := neighbour.BytesRead(t), lastAdded(t, neighbour)
		// The kernel engine has interrupts off, and bears little. It allows for the debug kernel's checks.
		slow := 150
		if guest.Engine() == engine.Kernel {
			slow = map[job.Kernel]int{job.Patched: 3, job.Debug: 30}[guest.Kernel()]
		}

		for i, fault := range faults {
			t.Run(fault.name, func(t *testing.T) {
				t.Cleanup(func() { guest.Uncache(t, file); guest.Uncache(t, locked) })
				cgroup := guest.NewCgroup(t, limit)
				b := box{cgroup.Attach(t, "faulty", "fault", fmt.Sprint(i), "foreign", fmt.Sprint(foreign), "slow_ms", fmt.Sprint(slow)), cgroup.Worker(t)}
				b.Lock(t, locked, guest.Pages(0, 64))
				guest.Eventually(t, func() error {
					b.Scan(t, file, readSize)
					s := b.Stats(t)
					ejected := s.State == engine.Ejected && s.Reason == fault.reason
					overruled := s.State == engine.Ineffective && s.Evictions <= 64 && fault.reason == ""
					if !ejected && !overruled {
						return fmt.Errorf("got %+v", s)
					}
					return nil
				})
			})
		}

		neighbour.Scan(t, neighbours, readSize)
		if now := neighbour.BytesRead(t); now != read || neighbour.Active(t).Evictions > 0 {
			t.Errorf("the neighbour had to read %d bytes again", now-read)
		}
	})
}

// Pins that are a mount point cannot be exchanged, which is the last step of a switch.
func TestASwitchThatFailsLateLeavesTheOldPolicy(t *testing.T) {
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "mru")
	b.Scan(t, file, readSize)
	b.Active(t)
	dir, err := pins.Store(guest.Engine() + "1").Dir(b.ID)
	must(t, err)
	guest.Run(t, "mount", "--bind", string(dir), string(dir))
	_, err = b.TryAttach(t, "fifo")
	guest.Run(t, "umount", string(dir))
	if err == nil || !strings.Contains(err.Error(), "mru stays in force") {
		t.Fatalf("got %v", err)
	}
	b.expectMRUDecides(t, file)
}

func TestAnEjectedPolicyCanBeReplaced(t *testing.T) {
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "faulty")
	guest.Eventually(t, func() error {
		b.Scan(t, file, readSize)
		if s := b.Stats(t); s.State != engine.Ejected {
			return fmt.Errorf("got %+v", s)
		}
		return nil
	})
	b.Attach(t, "mru")
	b.expectMRUDecides(t, file)
}
