//go:build vm

package engine

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestChildrenInherit(t *testing.T) {
	parent := guest.NewCgroup(t, limit)
	older := parent.Child(t, "older")
	attachment := parent.Attach(t, "mru")
	for _, cgroup := range []guest.Cgroup{older, parent.Child(t, "newer").Child(t, "below")} {
		file, worker := guest.NewFile(t, guest.Dir(t), tooBig), cgroup.Worker(t)
		box{attachment, worker}.expectMRUDecides(t, file)
		worker.Stop()
		guest.Uncache(t, file)
	}
}

func TestNearestPolicyWins(t *testing.T) {
	parent := guest.NewCgroup(t, 2*limit)
	child := parent.Child(t, "child")
	outer, file, worker := parent.Attach(t, "lru"), guest.NewFile(t, guest.Dir(t), fits), child.Worker(t)
	worker.Scan(t, file, readSize)
	expectTracked := func(a guest.Attachment, want uint64) {
		t.Helper()
		guest.Eventually(t, func() error {
			if got := a.Active(t).TrackedPages; got < want || got > want+64 {
				return fmt.Errorf("%s tracks %d pages, want %d", a.Cgroup, got, want)
			}
			return nil
		})
	}
	expectTracked(outer, fitsPages)
	inner := child.Attach(t, "fifo")
	expectTracked(inner, fitsPages)
	expectTracked(outer, 0)
	inner.Detach(t)
	expectTracked(outer, fitsPages)
}

func TestCachedPagesAreAdopted(t *testing.T) {
	guest.WithEachLRU(t, func(t *testing.T) {
		file, cgroup := guest.NewFile(t, guest.Dir(t), fits), guest.NewCgroup(t, limit)
		worker := cgroup.Worker(t)
		// Single pages, since a large folio has one place in the order for all of its pages.
		worker.Read(t, file, guest.Pages(0, fitsPages))
		b := box{cgroup.Attach(t, "lru"), worker}
		if s := b.Active(t); s.TrackedPages < fitsPages*98/100 || s.Misses != 0 {
			t.Errorf("after the attach: %+v", s)
		}
		victims := shuffled(fitsPages, 1)
		b.ReadInStep(t, b.Attachment, file, victims)
		b.squeeze(t, fitsPages/3)
		expectEvictedFirst(t, file, victims)
	})
}

// They wait in a batch of their CPU's until that is full, or a process there unmaps something.
func TestTheNewestPagesAreAdoptedToo(t *testing.T) {
	const pages = 7
	cpus := strings.TrimSpace(guest.Run(t, "cat", "/sys/devices/system/cpu/online"))
	for _, pid := range []string{fmt.Sprint(os.Getpid()), fmt.Sprint(guest.AgentPID())} {
		guest.Run(t, "taskset", "--all-tasks", "--pid", "--cpu-list", "1", pid)
		t.Cleanup(func() { guest.Run(t, "taskset", "--all-tasks", "--pid", "--cpu-list", cpus, pid) })
	}
	file, cgroup := guest.NewFile(t, guest.Dir(t), fits), guest.NewCgroup(t, limit)
	worker := cgroup.Worker(t)
	worker.Pin(t)
	worker.Read(t, file, guest.Pages(0, pages))
	if s := cgroup.Attach(t, "lru").Active(t); s.TrackedPages < pages {
		t.Errorf("want %d pages tracked, got %+v", pages, s)
	}
}

func TestLiveSwitch(t *testing.T) {
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "fifo")
	if share := b.loop(t, file, tooBig, 1); share < 0.9 {
		t.Errorf("under fifo, a pass read %.2f of the file", share)
	}
	if _, err := b.TryAttach(t, "refuser"); err == nil || !strings.Contains(err.Error(), "fifo stays in force") {
		t.Errorf("a switch to a policy that refuses: %v", err)
	}
	if s := b.Active(t); s.Misses < tooBig/guest.PageSize {
		t.Errorf("fifo lost its counters: %+v", s)
	}
	before := guest.ResidentShare(t, file)
	b.Attach(t, "mru")
	if after := guest.ResidentShare(t, file); after < before-0.1 {
		t.Errorf("the switch took the cache from %.2f of the file to %.2f", before, after)
	}
	b.expectMRUDecides(t, file)
}

func TestFailedAttachLeavesNothing(t *testing.T) {
	guest.ExpectFreed(t)
	if _, err := guest.NewCgroup(t, limit).TryAttach(t, "refuser"); err == nil || !strings.Contains(err.Error(), "policy_init failed") {
		t.Errorf("got %v", err)
	}
}

func TestDetachFreesEverything(t *testing.T) {
	guest.ExpectFreed(t)
	newBox(t, "s3fifo").Scan(t, guest.NewFile(t, guest.Dir(t), tooBig), readSize)
}

// Until a sweep, the pins of a removed cgroup stay. They must not keep it alive.
func TestPinsKeepNoCgroupAlive(t *testing.T) {
	dying, b := guest.DyingCgroups(t), newBox(t, "lru")
	b.Scan(t, guest.NewFile(t, guest.Dir(t), fits), readSize)
	b.Stop()
	b.Remove(t)
	guest.Eventually(t, func() error {
		if more := guest.DyingCgroups(t) - dying; more > 0 {
			return fmt.Errorf("%d more cgroups are dying", more)
		}
		return nil
	})
}

func TestHooksArePatchedOutWithoutAPolicy(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	tracing := guest.Mount(t, "-t", "tracefs", "tracefs")
	guest.Write(t, tracing+"/set_ftrace_filter", "__cachebpf_*")
	guest.Write(t, tracing+"/current_tracer", "function")
	defer guest.Write(t, tracing+"/current_tracer", "nop")
	file := guest.NewFile(t, guest.Dir(t), guest.MiB)
	hooksRun := func() bool {
		guest.Write(t, tracing+"/trace", "")
		guest.Cache(t, file)
		guest.Uncache(t, file)
		return strings.Contains(guest.Read(t, tracing+"/trace"), "__cachebpf_folio_")
	}

	attachment := guest.NewCgroup(t, limit).Attach(t, "lru")
	if !hooksRun() {
		t.Fatal("the tracer sees no hook while a policy is attached")
	}
	attachment.Detach(t)
	if hooksRun() {
		t.Error("hooks run after the last policy is detached")
	}
}

// A raised limit has the portable engine load the policy anew.
func TestAReplacedFileDoesNotReachARunningContainer(t *testing.T) {
	const installed = policies.Dir + "/replaced.policy"
	guest.Run(t, "cp", policies.Dir+"/stateful.policy", installed)
	defer guest.Run(t, "rm", installed)
	b := newBox(t, "replaced")
	guest.Run(t, "cp", policies.Dir+"/faulty.policy", installed)
	b.Set(t, "memory.max", fmt.Sprint(limit+guest.MiB))
	b.loop(t, guest.NewFile(t, guest.Dir(t), tooBig), tooBig, 2)
	if s := b.Active(t); s.Evictions < tooBig/guest.PageSize {
		t.Errorf("got %+v", s)
	}
}
