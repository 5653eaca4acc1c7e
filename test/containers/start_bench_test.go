//go:build vm

package containers

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/test/guest"
)

// busy is the CPU time of every process so far, the daemons' included.
func busy(b *testing.B) (total time.Duration) {
	files, _ := filepath.Glob("/sys/fs/cgroup/*/cpu.stat")
	for _, file := range files {
		total += time.Duration(guest.Cgroup(filepath.Dir(file)).Stat(b, "cpu.stat", "usage_usec")) * time.Microsecond
	}
	return total
}

// BenchmarkStart compares the median CPU time of two commands, which with
// ICOUNT=1 is in instructions. The last three pairs are parts of the first two.
func BenchmarkStart(b *testing.B) {
	const rounds = 15
	run := func(cli string, flags ...string) []string {
		return slices.Concat([]string{cli, "run", "--rm", "--network=none", "--memory=256m"}, flags, []string{guest.Image, "true"})
	}
	for _, c := range []struct {
		name     string
		commands [2][]string
	}{
		{"podman with mru", [2][]string{run("podman"), run("podman", "--annotation=cachebpf.policy=mru")}},
		{"podman with auto", [2][]string{run("podman"), run("podman", "--annotation=cachebpf.policy=auto")}},
		{"docker with no policy", [2][]string{run("docker", "--runtime=runc"), run("docker")}},
		{"the wrapper", [2][]string{{"runc", "--version"}, {"cachebpf-runc", "--version"}}},
		{"the program", [2][]string{{"true"}, {"cachebpf", "--version"}}},
		{"an attach", [2][]string{{"cachebpf", "--version"}, {"cachebpf", "attach", string(guest.NewCgroup(b, 256*guest.MiB)), "mru"}}},
	} {
		b.Run(c.name, func(b *testing.B) {
			var times [2][]time.Duration
			for range 1 + rounds {
				for i, command := range c.commands {
					start := busy(b)
					guest.Run(b, command[0], command[1:]...)
					times[i] = append(times[i], busy(b)-start)
				}
			}
			b.Log(times)
			median := func(i int) float64 { return float64(slices.Sorted(slices.Values(times[i][1:]))[rounds/2]) }
			b.ReportMetric(median(0), "ns/op")
			b.ReportMetric(median(1)-median(0), "ns-added")
			b.ReportMetric(100*(median(1)/median(0)-1), "%-added")
		})
	}
}
