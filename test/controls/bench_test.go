//go:build vm

package controls

import (
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/test/guest"
)

// busyTime is what all of the guest's threads have run for, the agent's and the kernel's too.
func busyTime(b *testing.B) time.Duration {
	total := time.Duration(0)
	pids, err := os.ReadDir("/proc")
	must(b, err)
	for _, entry := range pids {
		if pid, err := strconv.Atoi(entry.Name()); err == nil && pid != os.Getpid() {
			total += guest.CPUTime(b, pid)
		}
	}
	return total
}

// BenchmarkCap gives the cost of a page in a streaming read. With ICOUNT=1 a nanosecond is an instruction.
// The baseline is the same read under a memory limit of the cap's size, where the kernel drops the pages.
func BenchmarkCap(b *testing.B) {
	const size = 400 * mib
	for _, fs := range []struct {
		name string
		dir  func(testing.TB) string
	}{{"ext4", guest.Dir}, {"xfs", guest.XFS}} {
		b.Run(fs.name, func(b *testing.B) {
			file := guest.NewFile(b, fs.dir(b), size)
			var baseline float64
			for _, name := range []string{"limit", "limit+auto", "cap+auto", "cap+noop", "cap+fifo"} {
				b.Run(name, func(b *testing.B) {
					defer guest.Uncache(b, file)
					var in box
					switch bound, policy, _ := strings.Cut(name, "+"); {
					case bound == "cap":
						in = plainBox(b, 0)
						in.Control(b, policy, "max-cache", "64m")
					case policy != "":
						in = plainBox(b, maxCache)
						in.Attach(b, policy)
					default:
						in = plainBox(b, maxCache)
					}
					in.scan(b, file)
					time.Sleep(3 * time.Second)
					before := busyTime(b)
					read := in.scan(b, file, file)
					cost := float64(busyTime(b)-before) / float64(read/guest.PageSize)
					if baseline == 0 {
						baseline = cost
					}
					b.ReportMetric(cost, "ns/op")
					b.ReportMetric(100*(cost/baseline-1), "%-added")
				})
			}
		})
	}
}

// BenchmarkSettling gives how long a cache takes to come under its cap after a burst, and an idle file to go.
func BenchmarkSettling(b *testing.B) {
	until := func(b *testing.B, settled func() bool) {
		start := time.Now()
		for !settled() {
			time.Sleep(10 * time.Millisecond)
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(time.Since(start).Seconds(), "s")
	}
	b.Run("burst", func(b *testing.B) {
		file, in := guest.NewFile(b, guest.Dir(b), 400*mib), newBox(b, 0, "auto", "max-cache", "64m")
		// Four readers, on any CPU
		in.Run(b, "sh", "-c", `for i in 0 1 2 3; do dd if="$0" of=/dev/null bs=1M skip=${i}00 count=100 & done; wait`, file)
		until(b, func() bool { return in.cached(b) <= maxCache })
	})
	b.Run("idle", func(b *testing.B) {
		file, in := guest.NewFile(b, guest.Dir(b), 96*mib), newBox(b, 0, "auto", "max-idle", "10s")
		in.scan(b, file)
		until(b, func() bool { return in.cached(b) <= crumbs })
	})
}
