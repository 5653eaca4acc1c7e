//go:build vm

package engine

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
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

func TestLargeFoliosNeedNoLargerTables(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	file, b := guest.NewFile(t, guest.XFS(t), tooBig), newBox(t, "mru")
	// Without the miniature cache of the estimate, which comes with the first eviction
	pinnedBytes := func() uint64 {
		b.Active(t)
		dir, err := portable.Store.Dir(b.ID)
		must(t, err)
		bytes, err := dir.MemoryBytes()
		must(t, err)
		return bytes
	}
	idle := pinnedBytes()
	b.Scan(t, file, readSize)
	guest.StopAgent(t, syscall.SIGTERM)
	guest.StartAgent(t)
	b.Active(t)
	b.expectMRUDecides(t, file)
	if now := pinnedBytes(); now != idle {
		t.Errorf("it began with %d bytes, and has %d", idle, now)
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
