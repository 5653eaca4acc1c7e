//go:build vm

package engine

import (
	"fmt"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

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
		neighbour := newBox(t, "lfu")
		neighbour.Scan(t, neighbours, readSize)
		read := neighbour.BytesRead(t)

		for i, fault := range faults {
			t.Run(fault.name, func(t *testing.T) {
				t.Cleanup(func() { guest.Uncache(t, file); guest.Uncache(t, locked) })
				cgroup := guest.NewCgroup(t, limit)
				b := box{cgroup.Attach(t, "faulty", "fault", fmt.Sprint(i)), cgroup.Worker(t)}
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
