package cgroup

import (
	"fmt"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/prometheus/procfs"
)

// CPUs counts the host's that are online, whichever of them this process may use.
var CPUs = sync.OnceValue(func() int {
	var stat procfs.Stat
	if proc, err := procfs.NewDefaultFS(); err == nil {
		stat, _ = proc.Stat() // On failure, this process's own will have to do.
	}
	return max(len(stat.CPU), runtime.NumCPU())
})

// StatDelay is the longest that a change takes to show in memory.stat.
const StatDelay = 2 * time.Second

// Slack is the pages by which a cgroup's counters can be off on a host with so many CPUs. Each CPU
// charges memory.current a batch ahead, and memory.stat waits for a batch of changes from each, or for StatDelay.
func Slack(cpus int) uint64 {
	const batch = 64
	return batch * uint64(cpus)
}

// CPUQuota returns the tightest cpu.max from dir up to the root, in CPUs, and the cgroup that has it. It is 0 if there is none.
func CPUQuota(dir string) (cpus float64, holder string) {
	for ; dir != Root && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		// Neither a missing file nor "max" is a quota.
		data, _ := Read(dir, "cpu.max")
		var quota, period float64
		if _, err := fmt.Sscan(data, &quota, &period); err == nil && (cpus == 0 || quota/period < cpus) {
			cpus, holder = quota/period, dir
		}
	}
	return cpus, holder
}

// CPUTime returns what dir and those below it have used.
func CPUTime(dir string) (time.Duration, error) {
	stat, err := Read(dir, "cpu.stat")
	return time.Duration(Counters(stat).Get("usage_usec")) * time.Microsecond, err
}
