//go:build vm

// Package pagecache tests the portable engine against what differs between
// kernels and between file systems, and the self-test that guards against the rest.
package pagecache

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	limit = 64 * guest.MiB
	// fits is a file that leaves room under the limit, and tooBig one that does not.
	fits      = 16 * guest.MiB
	fitsPages = fits / guest.PageSize
	tooBig    = 80 * guest.MiB
	// metadata is the most pages that a test's cgroup uses beside those of its files.
	metadata = 64
)

var must = guest.Must

// expectMRUDecides loops over a file of tooBig bytes, which the kernel's own policy would read whole each time.
func expectMRUDecides(t *testing.T, file string) {
	t.Helper()
	guest.FixWindows(t)
	a := guest.NewCgroup(t, limit).Attach(t, "mru")
	defer guest.Uncache(t, file)
	share, stats := a.Loop(t, a.Worker(t), file, tooBig, 2), a.Active(t)
	t.Logf("a pass read %.2f of the file; %+v", share, stats)
	if share > 0.6 || stats.Evictions <= stats.FallbackEvictions {
		t.Error("mru does not decide")
	}
}

func expectTracked(t *testing.T, a guest.Attachment, want uint64) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := a.Active(t).TrackedPages; got < want*98/100 || got > want+metadata {
			return fmt.Errorf("%s tracks %d pages, want %d", a.Cgroup, got, want)
		}
		return nil
	})
}

// restartAround stops the agent for a change to the host, and again when the test undoes that.
func restartAround(t *testing.T, change func()) {
	guest.StopAgent(t, syscall.SIGTERM)
	t.Cleanup(func() { guest.StartAgent(t) })
	change()
	guest.StartAgent(t)
	t.Cleanup(func() { guest.StopAgent(t, syscall.SIGTERM) })
}
