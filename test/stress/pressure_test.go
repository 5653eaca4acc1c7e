//go:build vm

package stress

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

const tightLimit = 16 * guest.MiB

// pressure runs programs in a cgroup that is as tight as the kernel's own policy can bear.
type pressure struct {
	guest.Cgroup
	dir, data, program string
}

// dd runs a copy of its own, which is cached in the cgroup and so at the policy's mercy.
func (p pressure) dd(t *testing.T, args ...string) {
	t.Helper()
	p.Run(t, p.program, args...)
}

func (p pressure) run(t *testing.T) {
	const size = 2 * tightLimit
	programSize := int64(len(guest.Resident(t, p.program)) * guest.PageSize)
	p.dd(t, "if="+p.data, "of=/dev/null", "bs=128k")
	if extra := p.BytesRead(t) - size; extra > 3*programSize {
		t.Errorf("a scan read %d KiB more than its file, with a program of %d KiB", extra>>10, programSize>>10)
	}
	// A file that stays mapped
	mapper := p.Worker(t)
	mapper.TouchAround(t, p.data, guest.Pages(0, size/guest.PageSize))
	mapper.Stop()
	// A cache full of dirty pages
	p.dd(t, "if=/dev/zero", "of="+p.dir+"/written", "bs=128k", fmt.Sprint("count=", size/readSize))
	// Anonymous memory near the limit
	p.dd(t, "if="+p.data, "of=/dev/null", "bs=12M")

	if kills := p.Stat(t, "memory.events", "oom_kill"); kills > 0 {
		t.Errorf("%d processes were killed for lack of memory", kills)
	}
	must(t, os.Remove(p.dir+"/written"))
	guest.Uncache(t, p.data)
	guest.Uncache(t, p.program)
}

func TestPressure(t *testing.T) {
	p := pressure{dir: guest.Dir(t)}
	p.data, p.program = guest.NewFile(t, p.dir, 2*tightLimit), filepath.Join(p.dir, "dd")
	guest.Run(t, "cp", "/usr/bin/busybox", p.program)
	guest.Uncache(t, p.program)

	guest.WithEachLRU(t, func(t *testing.T) {
		if !t.Run("the kernel's own policy", func(t *testing.T) { p.Cgroup = guest.NewCgroup(t, tightLimit); p.run(t) }) {
			return
		}
		guest.WithEachEngine(t, func(t *testing.T) {
			for policy := range somePolicies(t) {
				t.Run(policy, func(t *testing.T) {
					p.Cgroup = guest.NewCgroup(t, tightLimit)
					a := p.Attach(t, policy)
					p.run(t)
					maps, programs := uint64(guest.MiB), uint64(2)
					if policy == policies.Auto || policy == policies.Observe { // Its miniature caches take another, and eight programs.
						maps, programs = 2*guest.MiB, 9
					}
					if s := a.InForce(t); s.MemoryBytes > tightLimit/50+maps+programs*guest.ProgramBytes {
						t.Errorf("the policy takes over 2%% of the limit, %d MiB and %d programs: %+v", maps>>20, programs, s)
					}
				})
			}
		})
	})
}

// failAllocations makes allocations that cannot wait fail now and then, in the processes that ask for it.
func failAllocations(t *testing.T, percent int) {
	mountDebugFS(t)
	for _, allocator := range []string{"failslab/", "fail_page_alloc/"} {
		for _, setting := range [][2]string{
			{"task-filter", "Y"}, {"ignore-gfp-wait", "Y"}, {"verbose", "0"}, {"times", "-1"}, {"probability", fmt.Sprint(percent)},
		} {
			guest.Write(t, debugFS+allocator+setting[0], setting[1])
		}
		t.Cleanup(func() { guest.Write(t, debugFS+allocator+"probability", "0") })
	}
}

// The portable engine allocates nothing as a page is read.
func TestFailedAllocationsLoseOnlyTracking(t *testing.T) {
	if guest.Kernel() != job.Debug {
		t.Skip("only the debug kernel can make allocations fail")
	}
	cgroup, file := guest.NewCgroup(t, 2*tightLimit), guest.NewFile(t, guest.Dir(t), 4*tightLimit)
	want := guest.Run(t, "cksum", file)
	guest.Uncache(t, file)
	a := cgroup.Attach(t, "s3fifo")
	failAllocations(t, 100)
	got := cgroup.Run(t, "sh", "-c", `echo 1 >/proc/self/make-it-fail && exec cksum "$0"`, file)
	s, cached := a.InForce(t), guest.Count(guest.Resident(t, file))
	t.Logf("%d pages are cached; %+v", cached, s)
	if got != want || s.TrackedPages > uint64(cached)/2 || s.FallbackEvictions == 0 {
		t.Errorf("want most pages untracked and the checksum %s, got %s", want, got)
	}
}
