//go:build vm

// Package harm tests that a policy is never worse than none: for its container, the neighbours and the host.
package harm

import (
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	mib   = guest.MiB
	limit = 48 * mib
	// tooBig is a file that does not fit under the limit.
	tooBig = 64 * mib
)

var must = guest.Must

// box is a cgroup with a policy, and a process in it.
type box struct {
	guest.Attachment
	*guest.Worker
}

func newBox(t *testing.T, cgroup guest.Cgroup, policy string) box {
	t.Helper()
	return box{cgroup.Attach(t, policy), cgroup.Worker(t)}
}

// expectEvictions scans a file that does not fit.
func (b box) expectEvictions(t *testing.T, file string) {
	t.Helper()
	before := b.InForce(t)
	b.Loop(t, b.Worker, file, tooBig, 1)
	if s := b.InForce(t); s.Evictions-before.Evictions < (tooBig-limit)/guest.PageSize {
		t.Errorf("the policy does not evict: %+v", s)
	}
}

// randomPages draws pages from a file of the given bytes.
func randomPages(t *testing.T, size, count int) []uint32 {
	random, pages := guest.Random(t), make([]uint32, count)
	for i := range pages {
		pages[i] = random.Uint32N(uint32(size / guest.PageSize))
	}
	return pages
}
