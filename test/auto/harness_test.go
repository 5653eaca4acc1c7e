//go:build vm

// Package auto tests auto, observe and the estimate of a policy's saving on real reads, with the engine that the kernel offers.
package auto

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	mib = guest.MiB
	// cachePages is about what a box can cache.
	cachePages = 2048
	loopPages  = cachePages * 3 / 2
	fileSize   = 64 * mib
)

// goodAtLoops are the candidates that keep a part of a loop.
var goodAtLoops = []string{"mru", "lirs", "tinylfu", "lhd"}

// A box is a worker that reads one file, in a cgroup with room for cachePages of it.
type box struct {
	guest.Attachment
	worker *guest.Worker
	file   string
}

// newBox takes "" for no policy.
func newBox(tb testing.TB, file, policy string) *box {
	tb.Helper()
	guest.Uncache(tb, file)
	b := &box{file: file}
	b.Cgroup = guest.NewCgroup(tb, 0)
	b.worker = b.Worker(tb)
	b.Set(tb, "memory.max", fmt.Sprint(b.Used(tb)+cachePages*guest.PageSize+mib/2))
	if policy != "" {
		b.Attachment = b.Attach(tb, policy)
	}
	return b
}

func newFile(tb testing.TB) string { return guest.NewFile(tb, guest.Dir(tb), fileSize) }

// read returns the bytes that the pages took from the disk.
func (b *box) read(tb testing.TB, pages []uint32) int64 {
	tb.Helper()
	before := b.BytesRead(tb)
	if b.ID != "" {
		b.worker.ReadInStep(tb, b.Attachment, b.file, pages)
	} else {
		for step := range slices.Chunk(pages, 256) { // in the same steps, so that the worker takes the same memory
			b.worker.Read(tb, b.file, step)
		}
	}
	return b.BytesRead(tb) - before
}

func loop(passes int) []uint32 { return tracetest.Loop(loopPages).Requests(passes * loopPages) }

// drift moves a window of three quarters of the cache on by so many caches, past the loop's pages.
func drift(caches int) []uint32 {
	const requestsPerPage = 5
	return tracetest.Drifting(1, cachePages*3/4, requestsPerPage).From(loopPages).Requests(caches * cachePages * requestsPerPage)
}

// loopUntilChosen reads the loop until one of the policies is chosen.
func (b *box) loopUntilChosen(t *testing.T, policies ...string) engine.Stats {
	t.Helper()
	var s engine.Stats
	for range 8 {
		b.read(t, loop(1))
		if s = b.InForce(t); slices.Contains(policies, s.Chosen) {
			return s
		}
	}
	t.Fatalf("want one of %s, got %s", policies, describe(s))
	return s
}

func describe(s engine.Stats) string {
	saved := "nothing known"
	if s.SavedBytes != nil {
		saved = fmt.Sprintf("%.1f MiB", float64(*s.SavedBytes)/mib)
	}
	return fmt.Sprintf("%+v, with %s saved", s, saved)
}

// expectNear holds an estimate against a measured figure, to a share of the reads under the kernel's own policy.
func expectNear(t *testing.T, what string, estimated, measured, kernelReads int64, share float64) {
	t.Helper()
	off := float64(estimated-measured) / float64(kernelReads)
	t.Logf("%s: %.1f MiB estimated and %.1f measured, %+.1f%% of the kernel's reads", what, float64(estimated)/mib, float64(measured)/mib, 100*off)
	if math.Abs(off) > share {
		t.Errorf("want at most %.0f%%", 100*share)
	}
}

func expectLogged(t *testing.T, pattern string) {
	t.Helper()
	guest.Eventually(t, func() error {
		if log := guest.Read(t, guest.AgentLog); !regexp.MustCompile(pattern).MatchString(log) {
			return fmt.Errorf("the agent's log lacks %s:\n%s", pattern, log)
		}
		return nil
	})
}
