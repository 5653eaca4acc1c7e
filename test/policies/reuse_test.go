//go:build vm

package policies

import (
	"path/filepath"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// What counts as a re-use is settled in the SDK, which also counts the hits.
func TestOnlyAReuseIsAHit(t *testing.T) {
	// Small enough for the portable engine's queue, however late the agent is.
	const size, pages, metadata = 2 * guest.MiB, 2 * guest.MiB / guest.PageSize, 16
	for name, firstUse := range map[string]func(*testing.T, *guest.Worker, string) string{
		"read-ahead": func(t *testing.T, w *guest.Worker, file string) string {
			w.Scan(t, file, readSize)
			return file
		},
		"small reads": func(t *testing.T, w *guest.Worker, file string) string {
			w.Scan(t, file, 512)
			return file
		},
		"the read that inserts": func(t *testing.T, w *guest.Worker, file string) string {
			w.Read(t, file, guest.Pages(0, pages))
			return file
		},
		"the write that inserts": func(t *testing.T, w *guest.Worker, file string) string {
			file = filepath.Join(filepath.Dir(file), "written")
			w.Append(t, file, size)
			return file
		},
	} {
		t.Run(name, func(t *testing.T) {
			cgroup := guest.NewCgroup(t, limit)
			a, worker := cgroup.Attach(t, "sieve"), cgroup.Worker(t)
			file := firstUse(t, worker, guest.NewFile(t, guest.Dir(t), size))
			first := a.Active(t)
			if first.Hits > metadata || first.Misses < pages {
				t.Errorf("after the first use of %d pages: %+v", pages, first)
			}
			worker.Scan(t, file, 1024)
			if hits := a.Active(t).Hits - first.Hits; hits < pages || hits > pages+metadata {
				t.Errorf("the second use of %d pages gave %d hits", pages, hits)
			}
		})
	}
}

// sieve spares what it was told was used again, so a scan that looked like re-use would flush the hot set.
func TestAScanInSmallReadsIsNoReuse(t *testing.T) {
	// A scan holds two windows of read-ahead, and needs room for a third.
	limit := limit + 3*guest.ReadAhead(t)
	cgroup, dir := guest.NewCgroup(t, limit), guest.Dir(t)
	a, worker, hot := cgroup.Attach(t, "sieve"), cgroup.Worker(t), guest.NewFile(t, dir, hotSize)
	for range 2 {
		worker.ReadInStep(t, a, hot, guest.Pages(0, hotPages))
	}
	worker.Scan(t, guest.NewFile(t, dir, 2*limit), 2048)
	expectKept(t, a, hot)
}
