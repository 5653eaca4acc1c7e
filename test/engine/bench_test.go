//go:build vm

package engine

import (
	"fmt"
	"math"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

// statusMiB reads a size from the agent's /proc/PID/status.
func statusMiB(b *testing.B, name string) float64 {
	_, rest, _ := strings.Cut(guest.Read(b, fmt.Sprintf("/proc/%d/status", guest.AgentPID())), name+":")
	kib, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	must(b, err)
	return kib / 1024
}

// dropCost is the CPU time that Linux takes to drop one page of a file, with no policy on the host.
func dropCost(b *testing.B, file string) time.Duration {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	guest.NewCgroup(b, 0).Worker(b).Scan(b, file, readSize)
	var start, end unix.Timespec
	must(b, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &start))
	guest.Uncache(b, file)
	must(b, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &end))
	return time.Duration(end.Nano()-start.Nano()) / (guest.LoopSize / guest.PageSize)
}

// BenchmarkAgent gives the agent's CPU time in the looping scan, as a percentage
// of the workload's. The floor is what the drops alone take in Linux. "both" is
// the time of the two together, against the workload's under the kernel's policy.
func BenchmarkAgent(b *testing.B) {
	guest.OnlyOn(b, engine.Portable)
	const passes = 4
	for _, c := range []struct {
		name     string
		dir      func(testing.TB) string
		readSize int
	}{{"ext4/128KiB", guest.Dir, readSize}, {"ext4/4KiB", guest.Dir, guest.PageSize}, {"xfs/128KiB", guest.XFS, readSize}} {
		b.Run(c.name, func(b *testing.B) {
			file := guest.NewFile(b, c.dir(b), guest.LoopSize)
			scan := func(cgroup guest.Cgroup) (workload, agent float64) {
				worker := cgroup.Worker(b)
				time.Sleep(3 * time.Second)
				agentBefore, workloadBefore := guest.CPUTime(b, guest.AgentPID()), guest.CPUTime(b, worker.PID())
				for range passes {
					worker.Scan(b, file, c.readSize)
				}
				return float64(guest.CPUTime(b, worker.PID()) - workloadBefore), float64(guest.CPUTime(b, guest.AgentPID()) - agentBefore)
			}
			perPage := dropCost(b, file)
			alone, _ := scan(guest.NewCgroup(b, guest.LoopLimit))
			guest.Uncache(b, file)
			attachment := guest.NewCgroup(b, guest.LoopLimit).Attach(b, "mru")
			workload, agent := scan(attachment.Cgroup)

			b.ReportMetric(0, "ns/op")
			b.ReportMetric(100*agent/workload, "%-agent")
			b.ReportMetric(100*float64(perPage)*float64(attachment.Active(b).Evictions)/workload, "%-floor")
			b.ReportMetric(100*(agent+workload)/alone, "%-both")
			b.ReportMetric(statusMiB(b, "VmRSS"), "MiB-resident")
			b.ReportMetric(statusMiB(b, "VmHWM"), "MiB-peak")
		})
	}
	b.Run("idle", func(b *testing.B) {
		newBox(b, "mru").Scan(b, guest.NewFile(b, guest.Dir(b), tooBig), readSize)
		time.Sleep(3 * time.Second)
		before := guest.CPUTime(b, guest.AgentPID())
		time.Sleep(20 * time.Second)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(guest.CPUTime(b, guest.AgentPID())-before), "ns-CPU-in-20s")
	})
}

// BenchmarkCachedRead gives the cost of a 4 KiB pread that hits. With ICOUNT=1
// a nanosecond is an instruction, and those of the agent count too.
func BenchmarkCachedRead(b *testing.B) {
	file, order := guest.NewFile(b, guest.Dir(b), fits), shuffled(fitsPages, 1)
	const times = 4
	spent := func(b *testing.B, worker *guest.Worker) time.Duration {
		return guest.CPUTime(b, worker.PID()) + guest.CPUTime(b, guest.AgentPID())
	}
	var baseline, mean float64
	measure := func(name, policy string) {
		b.Run(name, func(b *testing.B) {
			cgroup := guest.NewCgroup(b, limit)
			if policy != "" {
				cgroup.Attach(b, policy)
			}
			worker := cgroup.Worker(b)
			defer guest.Uncache(b, file)
			worker.ReadAgain(b, file, order, 3)
			time.Sleep(2 * time.Second)
			// The least of several, since interrupts count against whoever is running.
			cost := math.Inf(1)
			for range 5 {
				start := spent(b, worker)
				worker.ReadAgain(b, file, order, times)
				cost = min(cost, float64(spent(b, worker)-start)/(times*fitsPages))
			}
			if baseline == 0 {
				baseline = cost
			}
			b.ReportMetric(cost, "ns/op")
			b.ReportMetric(100*(cost/baseline-1), "%-added")
		})
	}

	measure("nothing attached", "")
	policies := []string{"auto", "observe", "noop", "fifo", "lru", "mru", "lfu", "s3fifo", "sieve", "arc", "lirs", "tinylfu", "lhd", "get-scan"}
	for _, policy := range policies {
		measure(policy, policy)
	}
	for _, policy := range policies {
		b.Run("cool "+policy, func(b *testing.B) {
			worker := guest.NewCgroup(b, limit).Attach(b, policy).Worker(b)
			defer guest.Uncache(b, file)
			worker.ReadAgain(b, file, order, 2)
			time.Sleep(2 * time.Second)
			// These are the last three re-uses before a page is hot.
			start := spent(b, worker)
			worker.ReadAgain(b, file, order, 3)
			cost := float64(spent(b, worker)-start) / (3 * fitsPages)
			b.ReportMetric(cost, "ns/op")
			b.ReportMetric(100*(cost/baseline-1), "%-added")
		})
	}
	// An idle auto is looked at now and then, so these take the mean of half a minute.
	for _, name := range []string{"nothing attached", "idle auto", "beside an idle auto"} {
		b.Run("mean of "+name, func(b *testing.B) {
			cgroup := guest.NewCgroup(b, limit)
			if name == "idle auto" {
				cgroup.Attach(b, "auto")
			} else if name != "nothing attached" {
				busy := guest.NewCgroup(b, limit).Attach(b, "auto").Command(b, "sh", "-c", "while :; do timeout 0.4 sh -c 'while :; do :; done'; sleep 5; done")
				must(b, busy.Start())
				go busy.Wait() //nolint:errcheck // It ends with its cgroup.
			}
			worker := cgroup.Worker(b)
			defer guest.Uncache(b, file)
			worker.ReadAgain(b, file, order, 3)
			time.Sleep(2 * time.Second)
			reads, start := 0, spent(b, worker)
			for end := time.Now().Add(30 * time.Second); time.Now().Before(end); reads += 16 * times * fitsPages {
				worker.ReadAgain(b, file, order, 16*times)
			}
			cost := float64(spent(b, worker)-start) / float64(reads)
			if name == "nothing attached" {
				mean = cost
			}
			b.ReportMetric(cost, "ns/op")
			b.ReportMetric(100*(cost/mean-1), "%-added")
		})
	}
	guest.Configure(b, "limits.max_memory = '256MiB'") // So many policies are more than 2% of a small guest.
	guest.NewCgroup(b, limit).Attach(b, "fifo")
	measure("no policy beside 1", "")
	for range 98 {
		guest.NewCgroup(b, limit).Attach(b, "fifo")
	}
	measure("fifo beside 99", "fifo")
	guest.NewCgroup(b, limit).Attach(b, "fifo")
	measure("no policy beside 100", "")
}
