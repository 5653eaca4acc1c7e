//go:build vm

package stress

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/test/guest"
)

// kernelKiB is the kernel's memory that it cannot reclaim, once its caches of objects have shrunk.
func kernelKiB(t *testing.T) (total int) {
	guest.DropCaches(t)
	caches, _ := filepath.Glob("/sys/kernel/slab/*kmalloc*/shrink")
	for _, cache := range caches {
		guest.Write(t, cache, "1")
	}
	for line := range strings.Lines(guest.Read(t, "/proc/meminfo")) {
		if fields := strings.Fields(line); fields[0] == "SUnreclaim:" || fields[0] == "VmallocUsed:" {
			kib, err := strconv.Atoi(fields[1])
			must(t, err)
			total += kib
		}
	}
	return total
}

// descriptors counts those of this process, which attaches as the NRI plugin does, and of the agent.
func descriptors(t *testing.T) (count int) {
	pids := []int{os.Getpid()}
	if guest.Engine() == engine.Portable {
		pids = append(pids, guest.AgentPID())
	}
	for _, pid := range pids {
		open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
		must(t, err)
		count += len(open)
	}
	return count
}

// together gives so many new cgroups a policy at the same time, has each cache a file, and frees them at the same time.
func together(t *testing.T, count int, file string) {
	manager, err := attach.Open()
	must(t, err)
	cgroups, ids := make([]guest.Cgroup, count), make([]string, count)
	all := func(do func(i int) error) {
		var running sync.WaitGroup
		for i := range count {
			running.Go(func() {
				if err := do(i); err != nil {
					t.Error(err)
				}
			})
		}
		running.Wait()
	}
	for i := range cgroups {
		cgroups[i] = guest.NewCgroup(t, tightLimit)
	}
	all(func(i int) (err error) {
		ids[i], err = manager.Attach(record.Target{Cgroup: string(cgroups[i])}, request.Request{Policy: []string{"fifo", "noop"}[i%2]})
		return err
	})
	for i := 0; i < count && !t.Failed(); i += 10 {
		guest.Uncache(t, file)
		cgroups[i].Run(t, "busybox", "cat", file)
		if s, err := manager.Stats(ids[i]); err != nil || s.State != engine.Active || s.TrackedPages == 0 {
			t.Errorf("%s: %+v, %v", ids[i], s, err)
		}
	}
	// Half lose their cgroup first, as a container's do.
	for i := 0; i < count; i += 4 {
		cgroups[i].Remove(t)
		cgroups[i+1].Remove(t)
	}
	all(func(i int) error { return manager.Detach(ids[i]) })
}

func TestChurn(t *testing.T) {
	const mostCycles = 1000
	atOnce, most := guest.Scaled(6, 50), guest.Scaled(10, 100)
	file := guest.NewFile(t, guest.Dir(t), 8*guest.PageSize)
	guest.WithEachEngine(t, func(t *testing.T) {
		guest.Configure(t, "limits.max_memory = '128MiB'") // So many policies are more than 2% of a small guest.
		expectNoLeak(t)
		// The first round also fills the caches that the kernel and Go keep for good.
		t.Run(fmt.Sprint(most, " together"), func(t *testing.T) { guest.ExpectFreed(t); together(t, most, file) })
		memory, open, timeLeft, cycles := kernelKiB(t), descriptors(t), guest.Budget(15), 0
		for ; (cycles < 2*atOnce || cycles < mostCycles && timeLeft()) && !t.Failed(); cycles += atOnce {
			t.Run(fmt.Sprint(atOnce, " at once"), func(t *testing.T) { together(t, atOnce, file) })
		}
		guest.Eventually(t, func() error {
			const toleranceKiB = 2048
			grown, opened := kernelKiB(t)-memory, descriptors(t)-open
			report := fmt.Errorf("after %d cycles, the kernel's memory has grown by %d KiB and the descriptors by %d", cycles, grown, opened)
			if grown > toleranceKiB || opened > 0 {
				return report
			}
			t.Log(report)
			return nil
		})
	})
}
