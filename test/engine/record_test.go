//go:build vm

package engine

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/test/guest"
)

// readsBy leaves out what the worker's program itself needs.
func readsBy(tr *trace.Trace, thread string) (pages []uint32, missed int) {
	for i, use := range tr.Recorded.Uses {
		if use.Action == trace.Reading && tr.Recorded.Threads[use.Thread] == thread {
			if pages = append(pages, tr.Requests[i]); use.Missed {
				missed++
			}
		}
	}
	return pages, missed
}

func TestRecord(t *testing.T) {
	const sample = 8
	file, other, order := guest.NewFile(t, guest.Dir(t), fits), guest.NewFile(t, guest.Dir(t), fits), shuffled(fitsPages, 1)
	cgroup := guest.NewCgroup(t, limit)
	worker, neighbour := cgroup.Worker(t), guest.NewCgroup(t, limit).Worker(t)
	worker.Name(t, "reader")
	neighbour.Name(t, "reader")
	whole, sampled, killed := cgroup.Record(t, 1), cgroup.Record(t, sample), cgroup.Record(t, 1)
	worker.Read(t, file, order)
	neighbour.Read(t, other, order)
	worker.Read(t, file, order)

	expectTwoPasses := func(t *testing.T, tr *trace.Trace, least, most int) {
		t.Helper()
		pages, missed := readsBy(tr, "reader")
		if missed < least || missed > most || !slices.Equal(pages, slices.Repeat(pages[:missed], 2)) {
			t.Errorf("got %d reads with %d misses, want the same %d to %d pages twice", len(pages), missed, least, most)
		}
		if last := tr.Recorded.Gauges[len(tr.Recorded.Gauges)-1]; last.Limit != limit || last.Lost != 0 {
			t.Errorf("got %+v", last)
		}
	}
	t.Run("until Ctrl-C", func(t *testing.T) {
		must(t, whole.Process.Signal(syscall.SIGINT))
		tr := whole.Finished(t)
		expectTwoPasses(t, tr, fitsPages, fitsPages)
		if out := guest.Run(t, "cachebpf", "simulate", "--policy=fifo", "--pages=5000", whole.Path); !strings.Contains(out, "50.0") || tr.Recorded.Cut {
			t.Errorf("cut is %t, and simulate says:\n%s", tr.Recorded.Cut, out)
		}
		if out, err := guest.Try("cachebpf", "record", string(cgroup), "-o", whole.Path); err == nil || !strings.Contains(out, "exists") {
			t.Errorf("over an existing file: %v: %s", err, out)
		}
	})
	t.Run("killed", func(t *testing.T) {
		guest.Eventually(t, func() error {
			if tr, err := killed.Read(); err != nil || len(tr.Requests) < 2*fitsPages {
				return fmt.Errorf("not all is written: %w", err)
			}
			return nil
		})
		_, _ = killed.Process.Kill(), killed.Wait()
		tr, err := killed.Read()
		must(t, err)
		if expectTwoPasses(t, tr, fitsPages, fitsPages); !tr.Recorded.Cut {
			t.Error("the recording claims to be whole")
		}
	})
	t.Run("sampled, until the cgroup goes", func(t *testing.T) {
		worker.Stop()
		cgroup.Remove(t)
		expectTwoPasses(t, sampled.Finished(t), fitsPages/sample*3/4, fitsPages/sample*5/4)
	})
}

func TestRecordWithAPolicy(t *testing.T) {
	file, b := guest.NewFile(t, guest.XFS(t), fits), newBox(t, "fifo")
	guest.Run(t, "cachebpf", "record", string(b.Cgroup), "--duration=1ms", "-o", filepath.Join(t.TempDir(), "brief"))
	b.Name(t, "reader")
	r := b.Record(t, 1)
	b.Scan(t, file, readSize)
	// XFS has large folios, whose pages count one by one.
	if pages, missed := readsBy(r.Stop(t), "reader"); len(pages) != fitsPages || missed != fitsPages {
		t.Errorf("got %d reads with %d misses, want %d", len(pages), missed, fitsPages)
	}
	if s := b.Active(t); s.Misses < fitsPages {
		t.Errorf("the policy saw %+v", s)
	}
}
