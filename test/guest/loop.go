package guest

import (
	"path/filepath"
	"testing"
)

// ReadSize is what a scan reads at a time, unless a test is about that.
const ReadSize = 128 << 10

// The looping scan by which engines, kernels and file systems are compared
const (
	LoopSize  = 320 * MiB
	LoopLimit = 224 * MiB
)

// Loop has a worker of the cgroup scan a file once to fill the cache, and
// returns the share of the file that further passes read from disk.
func (c Cgroup) Loop(tb testing.TB, w *Worker, file string, size int64, passes int) float64 {
	tb.Helper()
	defer w.Pin(tb)() // How a cache falls across two nodes makes the kernel's figure vary.
	w.Scan(tb, file, ReadSize)
	filled := c.BytesRead(tb)
	for range passes {
		w.Scan(tb, file, ReadSize)
	}
	return float64(c.BytesRead(tb)-filled) / float64(size*int64(passes))
}

// LoopRatio returns what the looping scan of a file reads under mru, against what it reads with no policy.
func LoopRatio(tb testing.TB, file string) float64 {
	tb.Helper()
	loop := func(policy string) float64 {
		cgroup := NewCgroup(tb, LoopLimit)
		if policy != "" {
			a := cgroup.Attach(tb, policy)
			defer func() { tb.Logf("%+v", a.Active(tb)) }()
		}
		worker := cgroup.Worker(tb)
		defer Uncache(tb, file)
		return cgroup.Loop(tb, worker, file, LoopSize, 2)
	}
	kernel, mru := loop(""), loop("mru")
	tb.Logf("a pass reads %.3f of the file under the kernel's policy and %.3f under mru: a ratio of %.3f", kernel, mru, mru/kernel)
	return mru / kernel
}

// WindowShare is one read-ahead as a share of a file. The portable engine keeps
// that much free, so a loop may read that much more on each pass.
func WindowShare(tb testing.TB, size int64) float64 {
	tb.Helper()
	return float64(ReadAhead(tb)) / float64(size)
}

// FixWindows gives all that is mounted the usual read-ahead until the test ends, for a test whose
// bound has no room for a WindowShare. btrfs, and the disks of newer kernels, read several MiB ahead.
func FixWindows(tb testing.TB) { SetWindows(tb, "128") }

// SetWindows is FixWindows for so many KiB.
func SetWindows(tb testing.TB, kib string) {
	tb.Helper()
	settings, err := filepath.Glob("/sys/class/bdi/*/read_ahead_kb")
	Must(tb, err)
	for _, setting := range settings {
		before := Read(tb, setting)
		tb.Cleanup(func() { Write(tb, setting, before) })
		Write(tb, setting, kib)
	}
}
