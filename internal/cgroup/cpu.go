package cgroup

import (
	"fmt"
	"path/filepath"
	"time"
)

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
