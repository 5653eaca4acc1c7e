//go:build vm

// Package controls tests max-cache, max-idle, keep, drop and `cachebpf files`, with the recipes of docs/controls.md.
package controls

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	mib = guest.MiB
	// crumbs is what may stay of a file that is gone: the pages that wait in each CPU's batch.
	crumbs = mib / 2
)

var must = guest.Must

// anchor keeps the agent's own BPF programs loaded between the tests, which saves an emulator seconds for each.
var anchor = sync.OnceValue(func() error {
	const dir = cgroup.Root + "/anchor"
	manager, err := attach.Open()
	if err == nil {
		err = os.Mkdir(dir, 0o755)
	}
	if err == nil {
		_, err = manager.Attach(record.Target{Cgroup: dir}, request.Request{Policy: "noop", Controls: map[string]string{"drop": "/nothing"}})
	}
	return err
})

// box is a cgroup with controls, and a process in it.
type box struct {
	guest.Attachment
	*guest.Worker
}

func newBox(tb testing.TB, limit int64, policy string, controls ...string) box {
	tb.Helper()
	return control(tb, plainBox(tb, limit), policy, controls...)
}

// plainBox has nothing attached.
func plainBox(tb testing.TB, limit int64) box {
	tb.Helper()
	c := guest.NewCgroup(tb, limit)
	b := box{guest.Attachment{Cgroup: c}, c.Worker(tb)}
	b.Pin(tb)
	return b
}

func control(tb testing.TB, b box, policy string, controls ...string) box {
	tb.Helper()
	must(tb, anchor())
	b.Attachment = b.Control(tb, policy, controls...)
	return b
}

func (b box) cached(tb testing.TB) int64 {
	tb.Helper()
	return b.Stat(tb, "memory.stat", "file")
}

// scan returns the bytes that came from disk.
func (b box) scan(tb testing.TB, files ...string) int64 {
	tb.Helper()
	before := b.BytesRead(tb)
	for _, file := range files {
		b.Scan(tb, file, guest.ReadSize)
	}
	return b.BytesRead(tb) - before
}

// unmet is all that status has against the controls.
func (b box) unmet(tb testing.TB) string {
	tb.Helper()
	return strings.Join(b.Stats(tb).Enforcement.Unmet, "; ")
}

func resident(tb testing.TB, files ...string) (bytes int64) {
	tb.Helper()
	for _, file := range files {
		bytes += int64(guest.Count(guest.Resident(tb, file))) * guest.PageSize
	}
	return bytes
}

func expectGone(tb testing.TB, files ...string) {
	tb.Helper()
	guest.Eventually(tb, func() error {
		if bytes := resident(tb, files...); bytes > crumbs {
			return fmt.Errorf("%d KiB of %q are cached", bytes>>10, files)
		}
		return nil
	})
}

func expectWhole(tb testing.TB, file string) {
	tb.Helper()
	if share := guest.ResidentShare(tb, file); share < 1 {
		tb.Errorf("only %.3f of %s is cached", share, file)
	}
}

// expectNoLoss takes the bytes that have to be read again. It excuses only a few that
// the kernel has evicted by itself, as it must when an emulator stalls the engine.
func (b box) expectNoLoss(tb testing.TB, lost int64) {
	tb.Helper()
	s := b.Active(tb)
	tb.Logf("%d KiB have to be read again; %+v", lost>>10, s)
	if lost > min(int64(s.FallbackEvictions)*guest.PageSize, 8*mib) {
		tb.Error("want none")
	}
}
