//go:build vm

package engine

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestAttachmentsOutliveTheAgent(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			dir, b := guest.Dir(t), newBox(t, "mru")
			stale := guest.NewFile(t, dir, fits)
			b.Scan(t, stale, readSize)
			before := b.Active(t)

			guest.StopAgent(t, signal)
			file := guest.NewFile(t, dir, tooBig)
			b.Scan(t, file, readSize)
			guest.Uncache(t, stale)
			if s := b.Stats(t); s.State != engine.Suspended || s.Misses != before.Misses {
				t.Errorf("while the agent is down: %+v", s)
			}

			guest.StartAgent(t)
			guest.Eventually(t, func() error {
				cached := uint64(b.Stat(t, "memory.stat", "file") / guest.PageSize)
				if s := b.Active(t); s.Misses < before.Misses || s.TrackedPages < cached*9/10 || s.TrackedPages > cached*11/10 {
					return fmt.Errorf("%d pages are cached, and the policy has %+v", cached, s)
				}
				return nil
			})
			b.expectMRUDecides(t, file)
		})
	}
}

// Only the first tables, which are for an idle cgroup, are outgrown by pages.
func TestLargeFoliosNeedNoLargerTables(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	const limit, size = 2 * limit, 2 * tooBig
	cgroup, dir := guest.NewCgroup(t, limit), guest.XFS(t)
	file, b := guest.NewFile(t, dir, size), box{cgroup.Attach(t, "mru"), cgroup.Worker(t)}
	entries := func() uint32 {
		b.Active(t)
		dir, err := portable.Store.Dir(b.ID)
		must(t, err)
		nodes, err := ebpf.LoadPinnedMap(dir.MapPath(driver.NodesMap), nil)
		must(t, err)
		defer nodes.Close()
		return nodes.MaxEntries()
	}
	idle := entries()
	b.Scan(t, guest.NewFile(t, dir, 4*guest.MiB), readSize)
	guest.Eventually(t, func() error {
		if entries() == idle {
			return errors.New("it still has the first tables")
		}
		return nil
	})
	second := entries()
	b.Scan(t, file, readSize)
	guest.StopAgent(t, syscall.SIGTERM)
	guest.StartAgent(t)
	b.Active(t)
	b.expectMRUDecides(t, file)
	if now := entries(); now != second || now > limit/guest.PageSize*2/5 {
		t.Errorf("a cache of 4 MiB had %d entries, and one of %d MiB has %d", second, limit>>20, now)
	}
}

func TestDetachNeedsNoAgent(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	defer guest.StartAgent(t)
	t.Run("while it is down", func(t *testing.T) {
		guest.ExpectFreed(t)
		guest.NewCgroup(t, limit).Attach(t, "lru")
		guest.StopAgent(t, syscall.SIGKILL)
	})
}

func TestTheSocketIsRootsAlone(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	info, err := os.Stat(api.Socket)
	must(t, err)
	if info.Mode().Perm() != 0o600 || info.Sys().(*syscall.Stat_t).Uid != 0 {
		t.Errorf("the socket has the mode %s", info.Mode())
	}
}

func TestOneAgentAtATime(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	if out, err := guest.Try("cachebpf", "agent"); err == nil || !strings.Contains(out, "another cachebpf agent") {
		t.Errorf("got %v: %s", err, out)
	}
	guest.NewCgroup(t, limit).Attach(t, "lru").Active(t)
}

// Indexing the kernel's types would be half of the cost of an attach.
func TestAnAttachBorrowsTheAgentsKernelTypes(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(t, err)
	defer unix.Close(watch)
	_, err = unix.InotifyAddWatch(watch, "/sys/kernel/btf/vmlinux", unix.IN_OPEN)
	must(t, err)
	attachReadsTypes := func() bool {
		cgroup := guest.NewCgroup(t, limit)
		guest.Run(t, "cachebpf", "attach", string(cgroup), "mru", "--param", "skip=8")
		t.Cleanup(func() { guest.Run(t, "cachebpf", "detach", string(cgroup)) })
		cgroup.Worker(t).Scan(t, guest.NewFile(t, guest.Dir(t), tooBig), readSize)
		if cgroup.Stat(t, "memory.cachebpf.stat", "evictions") == 0 {
			t.Error("the policy has evicted nothing")
		}
		n, _ := unix.Read(watch, make([]byte, 1<<12))
		return n > 0
	}
	attachReadsTypes()
	if attachReadsTypes() {
		t.Error("the types were read again")
	}
	guest.StopAgent(t, syscall.SIGTERM)
	defer guest.StartAgent(t)
	if !attachReadsTypes() {
		t.Error("with no agent, nothing read the types")
	}
}

func TestTheKernelEngineIsJudgedWithoutTheAgent(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	guest.StopAgent(t, syscall.SIGTERM)
	defer guest.StartAgent(t)
	expectDirectIOToShow(t)
}

// The test is the engine's owner here, so it sees each round.
func TestTheAgentWeighsMoreOnlyWhileLargeWindowsNeedIt(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	expect := func(want string, meanwhile func()) {
		guest.Eventually(t, func() error {
			if meanwhile(); strings.TrimSpace(guest.Read(t, guest.AgentCgroup+"/cpu.weight")) != want {
				return errors.New("want a CPU weight of " + want)
			}
			return nil
		})
	}
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "fifo")
	guest.SetWindows(t, "4096")
	expect("100", func() {})
	expect("5000", func() { b.Scan(t, file, guest.ReadSize) })
	expect("100", func() {})
}

func TestEvictionGoesOnThroughAResync(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	const size = 320 * guest.MiB
	c, file := guest.NewCgroup(t, size), guest.NewFile(t, guest.Dir(t), size+limit)
	worker := c.Worker(t)
	worker.Read(t, file, guest.Pages(0, size/guest.PageSize))
	rec, err := record.New(record.Target{Cgroup: string(c)})
	must(t, err)
	rec.Policy = "lru"
	spec, err := rec.Spec()
	must(t, err)
	e := portable.New(config.Budget())
	a, err := e.Attach(spec, engine.Owner{Wake: func() {}, Quota: &cpu.Quota{Cgroup: spec.Cgroup}})
	must(t, err)
	defer func() { must(t, errors.Join(a.Close(), e.Detach(spec.ID))) }()

	rounds := 0
	for next, behind := size/guest.PageSize, true; behind; rounds++ {
		// The reader uses up all the room that the last round has made, so each has to evict.
		used, err := strconv.Atoi(guest.Read(t, string(c)+"/memory.current"))
		must(t, err)
		step := (size - used + guest.MiB) / guest.PageSize
		worker.Read(t, file, guest.Pages(next, next+step))
		next += step
		before := a.Stats("").Evictions
		due, err := a.Round(engine.Chores{})
		if must(t, err); a.Stats("").Evictions == before {
			t.Errorf("round %d has evicted nothing: %+v", rounds, a.Stats(""))
		}
		behind = due.Behind
	}
	cached, s := uint64(c.Stat(t, "memory.stat", "file")/guest.PageSize), a.Stats("")
	if t.Logf("after %d rounds, %d pages are cached; %+v", rounds, cached, s); rounds < 3 || s.TrackedPages < cached*99/100 {
		t.Error("want all of them tracked, over several rounds")
	}
}
