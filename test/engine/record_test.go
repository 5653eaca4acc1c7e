//go:build vm

package engine

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/test/guest"
)

type recorder struct {
	*exec.Cmd
	path string
}

func startRecorder(t *testing.T, cgroup guest.Cgroup, sample int) recorder {
	t.Helper()
	path := filepath.Join(t.TempDir(), "recording")
	r := recorder{exec.Command("cachebpf", "record", string(cgroup), "-o", path, fmt.Sprint("--sample=", sample)), path}
	r.Stderr = t.Output()
	must(t, r.Start())
	t.Cleanup(func() { _, _ = r.Process.Kill(), r.Wait() })
	guest.Eventually(t, func() error { _, err := r.read(); return err })
	return r
}

func (r recorder) read() (*trace.Trace, error) {
	f, err := os.Open(r.path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return trace.ReadFile(f, trace.Options{})
}

func (r recorder) finished(t *testing.T) *trace.Trace {
	t.Helper()
	must(t, r.Wait())
	recorded, err := r.read()
	must(t, err)
	return recorded
}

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
	whole, sampled, killed := startRecorder(t, cgroup, 1), startRecorder(t, cgroup, sample), startRecorder(t, cgroup, 1)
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
		tr := whole.finished(t)
		expectTwoPasses(t, tr, fitsPages, fitsPages)
		if out := guest.Run(t, "cachebpf", "simulate", "--policy=fifo", "--pages=5000", whole.path); !strings.Contains(out, "50.0") || tr.Recorded.Cut {
			t.Errorf("cut is %t, and simulate says:\n%s", tr.Recorded.Cut, out)
		}
		if out, err := guest.Try("cachebpf", "record", string(cgroup), "-o", whole.path); err == nil || !strings.Contains(out, "exists") {
			t.Errorf("over an existing file: %v: %s", err, out)
		}
	})
	t.Run("killed", func(t *testing.T) {
		guest.Eventually(t, func() error {
			if tr, err := killed.read(); err != nil || len(tr.Requests) < 2*fitsPages {
				return fmt.Errorf("not all is written: %w", err)
			}
			return nil
		})
		_, _ = killed.Process.Kill(), killed.Wait()
		tr, err := killed.read()
		must(t, err)
		if expectTwoPasses(t, tr, fitsPages, fitsPages); !tr.Recorded.Cut {
			t.Error("the recording claims to be whole")
		}
	})
	t.Run("sampled, until the cgroup goes", func(t *testing.T) {
		worker.Stop()
		cgroup.Remove(t)
		expectTwoPasses(t, sampled.finished(t), fitsPages/sample*3/4, fitsPages/sample*5/4)
	})
}

func TestRecordWithAPolicy(t *testing.T) {
	file, b := guest.NewFile(t, guest.XFS(t), fits), newBox(t, "fifo")
	guest.Run(t, "cachebpf", "record", string(b.Cgroup), "--duration=1ms", "-o", filepath.Join(t.TempDir(), "brief"))
	b.Name(t, "reader")
	r := startRecorder(t, b.Cgroup, 1)
	b.Scan(t, file, readSize)
	must(t, r.Process.Signal(syscall.SIGTERM))
	// XFS has large folios, whose pages count one by one.
	if pages, missed := readsBy(r.finished(t), "reader"); len(pages) != fitsPages || missed != fitsPages {
		t.Errorf("got %d reads with %d misses, want %d", len(pages), missed, fitsPages)
	}
	if s := b.Active(t); s.Misses < fitsPages {
		t.Errorf("the policy saw %+v", s)
	}
}
