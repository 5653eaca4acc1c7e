package pagecache

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

const (
	// missingTTL is how long a file system that is mounted nowhere in sight is not looked for again.
	missingTTL = time.Second
	// holdTime is how long a directory stays open after its last use, since opening one takes milliseconds.
	holdTime = 2 * time.Second
)

// mounts has a directory on each file system that is in use, which open_by_handle_at needs.
type mounts struct {
	cgroup  string
	held    map[uint32]*hold
	missing map[uint32]time.Time
}

// with calls use with a directory on the device, given in the kernel's encoding. It reports whether there is one.
func (m *mounts) with(device uint32, use func(dir int)) bool {
	if h := m.held[device]; h != nil {
		if h.with(use) {
			return true
		}
		h.close()
		delete(m.held, device)
	}
	if time.Since(m.missing[device]) < missingTTL {
		return false
	}
	holdAny := func(processes []string) bool {
		return slices.ContainsFunc(processes, func(process string) bool {
			h, err := newHold(process, device)
			if err == nil {
				// First, since a change of the mounts ends the hold.
				h.with(use)
				go h.closeWhenIdle()
				m.held[device] = h
			}
			return err == nil
		})
	}
	// A volume may be mounted in the container alone.
	if holdAny(hostProcesses) || holdAny(members(m.cgroup)) {
		return true
	}
	m.missing[device] = time.Now()
	return false
}

func (m *mounts) close() {
	for _, h := range m.held {
		h.close()
	}
	clear(m.held)
}

// A hold is a directory from openPrivately. It closes by itself once it is idle, and
// as soon as its process mounts or unmounts anything, so that no disk stays in use.
type hold struct {
	dir  *os.File
	used atomic.Bool
	// table signals a change of the mounts, and cancel that the hold is being closed.
	table, cancel int
	ended         chan struct{}
}

func newHold(process string, device uint32) (_ *hold, err error) {
	h := &hold{ended: make(chan struct{})}
	if h.table, err = unix.Open(filepath.Join("/proc", process, "mountinfo"), unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
		return nil, err
	}
	if h.cancel, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		return nil, errors.Join(err, unix.Close(h.table))
	}
	if h.dir, err = openPrivately(process, device); err != nil {
		return nil, errors.Join(err, unix.Close(h.table), unix.Close(h.cancel))
	}
	return h, nil
}

func (h *hold) closeWhenIdle() {
	defer close(h.ended)
	signals := []unix.PollFd{{Fd: int32(h.table), Events: unix.POLLPRI}, {Fd: int32(h.cancel), Events: unix.POLLIN}}
	for h.used.Swap(false) {
		signalled, err := unix.Poll(signals, int(holdTime.Milliseconds()))
		if errors.Is(err, unix.EINTR) {
			h.used.Store(true)
		} else if signalled != 0 {
			break
		}
	}
	_, _ = h.dir.Close(), unix.Close(h.table)
}

// with reports whether the directory was still open. It then stays so until use returns.
func (h *hold) with(use func(dir int)) bool {
	h.used.Store(true)
	conn, err := h.dir.SyscallConn()
	return err == nil && conn.Control(func(fd uintptr) { use(int(fd)) }) == nil
}

func (h *hold) close() {
	_, _ = unix.Write(h.cancel, []byte{1, 1, 1, 1, 1, 1, 1, 1})
	<-h.ended
	_ = unix.Close(h.cancel)
}

// members returns one process of each cgroup at and below top.
func members(top string) (processes []string) {
	cgroup.Walk(top, func(dir string) bool {
		if pids, _ := cgroup.Read(dir, "cgroup.procs"); pids != "" {
			processes = append(processes, strings.SplitN(pids, "\n", 2)[0])
		}
		return true
	})
	return processes
}
