package guest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/internal/advice/trace"
)

// Recorder is a running `cachebpf record`.
type Recorder struct {
	*exec.Cmd
	Path string
}

// Record starts to record one page in sample, and returns once events are being taken.
func (c Cgroup) Record(tb testing.TB, sample int) Recorder {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "recording")
	r := Recorder{exec.Command("cachebpf", "record", string(c), "-o", path, fmt.Sprint("--sample=", sample)), path}
	r.Stderr = tb.Output()
	Must(tb, r.Start())
	tb.Cleanup(func() { _, _ = r.Process.Kill(), r.Wait() })
	Eventually(tb, func() error { _, err := r.Read(); return err })
	return r
}

// Read returns what has been written so far.
func (r Recorder) Read() (*trace.Trace, error) {
	f, err := os.Open(r.Path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return trace.ReadFile(f, trace.Options{})
}

// Finished waits for the recording's end, and returns it.
func (r Recorder) Finished(tb testing.TB) *trace.Trace {
	tb.Helper()
	Must(tb, r.Wait())
	recorded, err := r.Read()
	Must(tb, err)
	return recorded
}

// Stop ends the recording, and returns it.
func (r Recorder) Stop(tb testing.TB) *trace.Trace {
	tb.Helper()
	Must(tb, r.Process.Signal(syscall.SIGTERM))
	return r.Finished(tb)
}
