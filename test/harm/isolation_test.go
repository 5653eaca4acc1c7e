//go:build vm

package harm

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestAFrozenDiskHoldsUpNobodyElse(t *testing.T) {
	dir, other := guest.Dir(t), guest.NewFile(t, guest.XFS(t), tooBig)
	file, b := guest.NewFile(t, dir, tooBig), newBox(t, guest.NewCgroup(t, limit), "fifo")
	b.Overwrite(t, file, guest.Pages(0, 2048))
	b.Scan(t, file, guest.ReadSize)
	defer guest.Freeze(t, job.Data)()

	if guest.Engine() == engine.Portable {
		guest.StopAgent(t, syscall.SIGTERM)
		guest.StartAgent(t)
	}
	newBox(t, guest.NewCgroup(t, limit), "mru").expectEvictions(t, other)
	guest.Run(t, "cachebpf", "status")
	b.Detach(t)
}

// holdOpens keeps the agent waiting in each open of a file on dir's file system, until release.
func holdOpens(t *testing.T, dir string) (release func()) {
	fd, err := unix.FanotifyInit(unix.FAN_CLASS_CONTENT|unix.FAN_CLOEXEC|unix.FAN_NONBLOCK, unix.O_RDONLY|unix.O_CLOEXEC)
	must(t, err)
	must(t, unix.FanotifyMark(fd, unix.FAN_MARK_ADD|unix.FAN_MARK_FILESYSTEM, unix.FAN_OPEN_PERM, unix.AT_FDCWD, dir))
	group, agent := os.NewFile(uintptr(fd), "fanotify"), guest.AgentPID()
	go func() {
		for event := new(unix.FanotifyEventMetadata); binary.Read(group, binary.NativeEndian, event) == nil; _ = unix.Close(int(event.Fd)) {
			if int(event.Pid) != agent {
				_ = binary.Write(group, binary.NativeEndian, unix.FanotifyResponse{Fd: event.Fd, Response: unix.FAN_ALLOW})
			}
		}
	}()
	return func() { _ = group.Close() }
}

func TestADropThatHangsHoldsUpNobodyElse(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	dir, other := guest.XFS(t), guest.NewFile(t, guest.Dir(t), tooBig)
	file, b := guest.NewFile(t, dir, tooBig), newBox(t, guest.NewCgroup(t, limit), "fifo")
	neighbour := newBox(t, guest.NewCgroup(t, limit), "mru")
	release := holdOpens(t, dir)
	defer release()
	guest.Eventually(t, func() error {
		b.Scan(t, file, guest.ReadSize)
		if s := b.Stats(t); s.State != engine.Suspended || !strings.Contains(s.Reason, "file system") {
			return fmt.Errorf("got %+v", s)
		}
		return nil
	})
	neighbour.expectEvictions(t, other)
	newBox(t, guest.NewCgroup(t, limit), "lru").Active(t)
	b.Attachment = b.Attach(t, "lru")
	b.Detach(t)
	b.Attachment = b.Attach(t, "mru")
	release()
	b.expectEvictions(t, file)
}

// agentTime is coarse, so that it stands still while the agent is idle.
func agentTime(t *testing.T) time.Duration {
	return guest.CPUTime(t, guest.AgentPID()).Truncate(10 * time.Millisecond)
}

func TestTheCPUQuotaBoundsTheAgent(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	const size = 8 * mib
	file, b := guest.NewFile(t, guest.Dir(t), size), newBox(t, guest.NewCgroup(t, limit), "tinylfu")
	b.Scan(t, file, guest.ReadSize)
	b.SetCPUQuota(t, 0.25)
	used := func() time.Duration {
		used, err := cgroup.CPUTime(string(b.Cgroup))
		must(t, err)
		return used
	}
	b.Active(t)
	// The agent collects its garbage a second after a load.
	for last := time.Duration(-1); last != agentTime(t); time.Sleep(1500 * time.Millisecond) {
		last = agentTime(t)
	}
	ownBefore, agentBefore, start := used(), agentTime(t), time.Now()
	for used()-ownBefore < 2*time.Second {
		b.ReadAgain(t, file, guest.Pages(0, size/guest.PageSize), 20)
	}
	own, agent := used()-ownBefore, agentTime(t)-agentBefore
	t.Logf("in %s the container used %s, and the agent %s; %+v", time.Since(start), own, agent, b.InForce(t))
	// Beside its fifth comes its first burst, which weighs much in so short a run.
	if agent > own*2/3 {
		t.Error("want the agent to stay well within the quota")
	}
}
