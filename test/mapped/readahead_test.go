//go:build vm

package mapped

import (
	"slices"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

const index = 192 * mib

func TestReadAheadIsSteered(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	const faults = 500
	file := guest.NewFile(t, guest.Dir(t), index)
	for _, c := range []struct {
		name, policy string
		controls     []string
		// The bounds on the pages that a fault reads
		least, most float64
	}{
		{"not at all", "lru", nil, 16, 32},
		{"by a size", "lru", []string{"readahead", "16k"}, 3.5, 4.1},
		{"by use", "lru", []string{"readahead", "auto"}, 0.9, 2},
		{"by auto", "auto", nil, 0.9, 2},
		{"by a policy", "narrow", nil, 1.8, 2.1},
	} {
		t.Run(c.name, func(t *testing.T) {
			defer guest.DropCaches(t)
			b := newBox(t, c.policy, c.controls...)
			pages := float64(b.touch(t, file, scattered(1, faults, index))) / guest.PageSize / faults
			if t.Logf("%.1f pages for each fault", pages); pages < c.least || pages > c.most {
				t.Errorf("want %v to %v", c.least, c.most)
			}
			b.Stop()
		})
	}
}

func TestReadingInOrderRestoresTheWindow(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	file, b := guest.NewFile(t, guest.Dir(t), index), newBox(t, "auto")
	b.touch(t, file, scattered(1, 200, index/2))
	before := b.Stat(t, "memory.stat", "pgmajfault")
	b.touch(t, file, guest.Pages(128*mibPages, 160*mibPages))
	if waits := b.Stat(t, "memory.stat", "pgmajfault") - before; waits > 8 {
		t.Errorf("a read in order missed %d times", waits)
	}
}

// Between two uses of a hot page, read-around brings more than the cache holds.
func TestWastedReadAheadGoesFirstAndShows(t *testing.T) {
	guest.SetReadAhead(t, 128<<10)
	const hotSize = 8 * mib
	dir := guest.Dir(t)
	hot, file, b := guest.NewFile(t, dir, hotSize), guest.NewFile(t, dir, 2*index), newBox(t, "fifo")
	b.touch(t, file, scattered(1, 800, 2*index))
	b.Read(t, hot, all(hotSize))
	for seed := range uint64(4) {
		// In step, as in ReadInStep: the kernel would take the hot file first.
		for step := range slices.Chunk(scattered(2+seed, 250, 2*index), 8) {
			b.touch(t, file, step)
			b.InForce(t)
		}
	}
	s := b.Active(t)
	if share := guest.ResidentShare(t, hot); share < 0.9 {
		t.Errorf("only %.2f of the file that was used is cached; %+v", share, s)
	}
	if s.WastedBytes == nil || *s.WastedBytes < *s.ReadBytes*2/3 {
		t.Errorf("status has %+v", s)
	}
	for _, args := range [][]string{{"status"}, {"files", string(b.Cgroup)}} {
		out := guest.Run(t, "cachebpf", args...)
		if t.Log("\n" + out); !strings.Contains(out, engine.WasteFix) {
			t.Errorf("%s names no fix", args[0])
		}
	}
}

func TestThePortableEngineOnlyWarns(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	b := newBox(t, "lru", "readahead", "auto")
	if out := guest.Run(t, "cachebpf", "status"); !strings.Contains(out, "cannot change the read-ahead") {
		t.Errorf("status says:\n%s", out)
	}
	b.Active(t)
}
