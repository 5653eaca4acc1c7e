package guest

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// Cgroup is a cgroup's directory.
type Cgroup string

// NewCgroup makes a cgroup with a memory limit in bytes, or with none for 0.
// When the test ends, its processes are killed and it is removed.
func NewCgroup(tb testing.TB, limit int64) Cgroup {
	tb.Helper()
	dir, err := os.MkdirTemp("/sys/fs/cgroup", "test-")
	Must(tb, err)
	c := Cgroup(dir)
	tb.Cleanup(func() { c.Remove(tb) })
	if limit > 0 {
		c.Set(tb, "memory.max", strconv.FormatInt(limit, 10))
	}
	return c
}

// Child makes a cgroup below this one, which must have no process of its own.
func (c Cgroup) Child(tb testing.TB, name string) Cgroup {
	tb.Helper()
	c.Set(tb, "cgroup.subtree_control", "+memory +io")
	Must(tb, os.Mkdir(c.file(name), 0o755))
	return Cgroup(c.file(name))
}

// Remove kills the cgroup's processes and removes it, with its children.
func (c Cgroup) Remove(tb testing.TB) {
	tb.Helper()
	entries, err := os.ReadDir(string(c))
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	c.Set(tb, "cgroup.kill", "1")
	for _, entry := range entries {
		if entry.IsDir() {
			Cgroup(c.file(entry.Name())).Remove(tb)
		}
	}
	Eventually(tb, func() error { return os.Remove(string(c)) })
}

func (c Cgroup) file(name string) string { return filepath.Join(string(c), name) }

// Set writes one of the cgroup's files.
func (c Cgroup) Set(tb testing.TB, file, value string) {
	tb.Helper()
	Write(tb, c.file(file), value)
}

// SetCPUQuota gives the cgroup so many CPUs, or no quota for 0.
func (c Cgroup) SetCPUQuota(tb testing.TB, cpus float64) {
	tb.Helper()
	var enable func(dir string)
	enable = func(dir string) {
		if dir != "/sys/fs/cgroup" {
			enable(filepath.Dir(dir))
		}
		Cgroup(dir).Set(tb, "cgroup.subtree_control", "+cpu")
	}
	enable(filepath.Dir(string(c)))
	quota := "max"
	if cpus > 0 {
		quota = strconv.Itoa(int(cpus * 100_000))
	}
	c.Set(tb, "cpu.max", quota+" 100000")
}

// Command returns a command that starts inside the cgroup.
func (c Cgroup) Command(tb testing.TB, name string, args ...string) *exec.Cmd {
	tb.Helper()
	dir, err := os.Open(string(c))
	Must(tb, err)
	tb.Cleanup(func() { dir.Close() })
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(dir.Fd())}
	return cmd
}

// Run is the package's Run, inside the cgroup.
func (c Cgroup) Run(tb testing.TB, name string, args ...string) string {
	tb.Helper()
	return Output(tb, c.Command(tb, name, args...))
}

// BytesRead is what the cgroup has read from all disks.
func (c Cgroup) BytesRead(tb testing.TB) int64 {
	tb.Helper()
	return c.ioBytes(tb, "rbytes=")
}

// BytesWritten is what has been written to all disks for the cgroup.
func (c Cgroup) BytesWritten(tb testing.TB) int64 {
	tb.Helper()
	return c.ioBytes(tb, "wbytes=")
}

func (c Cgroup) ioBytes(tb testing.TB, prefix string) int64 {
	tb.Helper()
	var total int64
	for field := range strings.FieldsSeq(Read(tb, c.file("io.stat"))) {
		if value, ok := strings.CutPrefix(field, prefix); ok {
			total += number(tb, value)
		}
	}
	return total
}

// Used is the cgroup's memory now, in bytes.
func (c Cgroup) Used(tb testing.TB) int64 {
	tb.Helper()
	return number(tb, Read(tb, c.file("memory.current")))
}

// Stat returns a counter of a file such as memory.stat or memory.events.
func (c Cgroup) Stat(tb testing.TB, file, key string) int64 {
	tb.Helper()
	for line := range strings.SplitSeq(Read(tb, c.file(file)), "\n") {
		if value, ok := strings.CutPrefix(line, key+" "); ok {
			return number(tb, value)
		}
	}
	tb.Fatalf("%s has no %s", c.file(file), key)
	return 0
}

func number(tb testing.TB, text string) int64 {
	tb.Helper()
	n, err := strconv.ParseInt(text, 10, 64)
	Must(tb, err)
	return n
}
