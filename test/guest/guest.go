// Package guest holds what the tests that run inside a lab guest share. Its
// helpers fail the test on any error.
package guest

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// Sizes, in bytes.
const (
	PageSize = 4096
	MiB      = 1 << 20
)

// Image is the container image that every runtime has, with BusyBox, rg and fio.
const Image = "cachebpf-demo"

// Main is a suite's TestMain. It refuses to run outside a guest, since the
// tests change the kernel's and the runtimes' settings.
func Main(m *testing.M) {
	requireGuest()
	serveIfWorker()
	os.Exit(m.Run())
}

func requireGuest() {
	if _, err := os.Stat(job.File); err != nil {
		os.Stderr.WriteString("these tests run only in a guest of the lab: use make test-vm\n")
		os.Exit(1)
	}
}

// Kernel is the kernel that this guest runs.
func Kernel() job.Kernel { return job.Kernel(os.Getenv(job.KernelVariable)) }

// Run runs a command that must succeed, and returns its standard output, trimmed.
func Run(tb testing.TB, name string, args ...string) string {
	tb.Helper()
	return Output(tb, exec.Command(name, args...))
}

// Shell is Run for a bash script, of which every command must succeed.
func Shell(tb testing.TB, script string) string {
	tb.Helper()
	return Run(tb, "bash", "-euo", "pipefail", "-c", script)
}

// Output is Run for a command that is already set up.
func Output(tb testing.TB, cmd *exec.Cmd) string {
	tb.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		tb.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// Try runs a command that may fail, and returns both its outputs, trimmed.
func Try(name string, args ...string) (string, error) {
	out, err := exec.Command(name, args...).CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

// Eventually waits until check returns nil, for as long as a busy, emulated guest may need.
func Eventually(tb testing.TB, check func() error) {
	tb.Helper()
	deadline := time.Now().Add(Scaled(2*time.Minute, 10*time.Minute))
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting: %v", err)
		}
		time.Sleep(200 * time.Millisecond)
	}
}

// Read returns a file's text, trimmed.
func Read(tb testing.TB, path string) string {
	tb.Helper()
	data, err := os.ReadFile(path)
	Must(tb, err)
	return strings.TrimSpace(string(data))
}

// Write replaces a file's text.
func Write(tb testing.TB, path, text string) {
	tb.Helper()
	Must(tb, os.WriteFile(path, []byte(text), 0o644))
}

// Sysctl changes a setting, such as vm/swappiness, until the test ends.
func Sysctl(tb testing.TB, name, value string) {
	tb.Helper()
	before := Read(tb, "/proc/sys/"+name)
	tb.Cleanup(func() { Write(tb, "/proc/sys/"+name, before) })
	Write(tb, "/proc/sys/"+name, value)
}

// CPUTime reads the CPU clock of a process, which covers all its threads.
func CPUTime(tb testing.TB, pid int) time.Duration {
	tb.Helper()
	const schedulerClock = 2
	var now unix.Timespec
	Must(tb, unix.ClockGettime(int32(^pid<<3|schedulerClock), &now))
	return time.Duration(now.Nano())
}

// Must ends the test on an error.
func Must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
