//go:build vm

package controls

import (
	"os"
	"strconv"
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

// streamCost is the time for each page of a file that is read once, after another has filled the cache.
func streamCost(b *testing.B, in box, first, file string) float64 {
	defer guest.DropCaches(b)
	in.scan(b, first)
	time.Sleep(3 * time.Second)
	before := busyTime(b)
	read := in.scan(b, file)
	return float64(busyTime(b)-before) / float64(read/guest.PageSize)
}

// BenchmarkCap gives the cost of a page in a streaming read. With ICOUNT=1 a nanosecond is an instruction. It is held
// against the same read under a memory limit of the cap's size: with the same policy, and with nothing attached.
func BenchmarkCap(b *testing.B) {
	for name, dir := range map[string]func(testing.TB) string{"ext4": guest.Dir, "xfs": guest.XFS} {
		b.Run(name, func(b *testing.B) {
			dir := dir(b)
			first, file := guest.NewFile(b, dir, 400*mib), guest.NewFile(b, dir, 800*mib)
			plain := streamCost(b, plainBox(b, maxCache), first, file)
			for _, policy := range []string{"auto", "noop", "fifo"} {
				b.Run(policy, func(b *testing.B) {
					limited, capped := plainBox(b, maxCache), plainBox(b, 0)
					attachment := limited.Attach(b, policy)
					atLimit := streamCost(b, limited, first, file)
					attachment.Detach(b)
					capped.Control(b, policy, "max-cache", "64m")
					cost := streamCost(b, capped, first, file)
					b.ReportMetric(cost, "ns/op")
					b.ReportMetric(100*(cost/atLimit-1), "%-over-policy")
					b.ReportMetric(100*(cost/plain-1), "%-over-nothing")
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
