//go:build vm

// Package engine tests what an engine does to real cgroups and pages. The same
// tests run on every kernel, with the engine that it offers.
package engine

import (
	"math/rand/v2"
	"os"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	limit = 48 * guest.MiB
	// fits is a file that leaves room under the limit, and tooBig one that does not.
	fits      = 16 * guest.MiB
	fitsPages = fits / guest.PageSize
	tooBig    = 64 * guest.MiB

	readSize = guest.ReadSize
)

var must = guest.Must

// box is a cgroup with a policy, and a process in it.
type box struct {
	guest.Attachment
	*guest.Worker
}

func newBox(tb testing.TB, policy string, params ...string) box {
	tb.Helper()
	cgroup := guest.NewCgroup(tb, limit)
	return box{cgroup.Attach(tb, policy, params...), cgroup.Worker(tb)}
}

func shuffled(pages int, seed uint64) []uint32 {
	order := guest.Pages(0, pages)
	rand.New(rand.NewPCG(seed, 0)).Shuffle(pages, func(i, j int) { order[i], order[j] = order[j], order[i] })
	return order
}

// squeeze takes anonymous memory, which adds no page to the policy's lists, until so many pages
// have been evicted. The portable engine acts only for a reader, so it gets a page of a large file now and then.
func (b box) squeeze(t *testing.T, pages uint64) {
	t.Helper()
	// The kernel charges each CPU 64 pages at a time, and two such batches are more than the headroom.
	// So a step stays on one CPU, and leaves most of a batch for what the worker takes besides.
	defer b.Pin(t)()
	evicted := func(s engine.Stats) uint64 { return s.Evictions + s.FallbackEvictions }
	b.Allocate(t, int(max(limit-3*guest.MiB-b.Used(t), guest.PageSize)))
	large := guest.NewFile(t, guest.Dir(t), 4*guest.MiB)
	for page, target := uint32(0), evicted(b.Active(t))+pages; evicted(b.Active(t)) < target; page++ {
		b.Allocate(t, 24*guest.PageSize)
		if guest.Engine() == engine.Portable {
			b.Read(t, large, []uint32{page})
		}
	}
}

// expectEvictedFirst checks that the pages that have left the cache are the first of victims.
func expectEvictedFirst(t *testing.T, file string, victims []uint32) {
	t.Helper()
	resident := guest.Resident(t, file)
	gone, strays := len(resident)-guest.Count(resident), 0
	for _, page := range victims[:gone] {
		if resident[page] {
			strays++
		}
	}
	t.Logf("%d of %d pages were evicted, %d of them out of turn", gone, len(resident), strays)
	if gone < len(resident)/8 || gone > len(resident)*3/4 {
		t.Errorf("that is too few or too many to tell")
	}
	if strays > gone/50 {
		t.Errorf("want at most 2%% out of turn")
	}
}

func (b box) loop(tb testing.TB, file string, size int64, passes int) float64 {
	tb.Helper()
	return b.Loop(tb, b.Worker, file, size, passes)
}

// expectMRUDecides loops over a file a third larger than the limit, which the kernel's own policy would read whole each time.
func (b box) expectMRUDecides(t *testing.T, file string) {
	t.Helper()
	guest.FixWindows(t)
	info, err := os.Stat(file)
	must(t, err)
	share, stats := b.loop(t, file, info.Size(), 2), b.Active(t)
	t.Logf("a pass read %.2f of the file; %+v", share, stats)
	if share > 0.6 || stats.Evictions <= stats.FallbackEvictions {
		t.Error("mru does not decide")
	}
}
