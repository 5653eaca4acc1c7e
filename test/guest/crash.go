//go:build vm

package guest

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// stepCalls are the system calls that leave something behind.
var stepCalls = []uint32{
	unix.SYS_MKDIR, unix.SYS_MKDIRAT, unix.SYS_RENAME, unix.SYS_RENAMEAT, unix.SYS_RENAMEAT2, unix.SYS_UNLINKAT,
	unix.SYS_SYMLINKAT, unix.SYS_LINKAT, unix.SYS_FSYNC, unix.SYS_CONNECT, unix.SYS_WRITE, unix.SYS_BPF,
}

var stepBPFCommands = []uint64{unix.BPF_OBJ_PIN, unix.BPF_LINK_CREATE, unix.BPF_LINK_DETACH, unix.BPF_MAP_DELETE_ELEM}

// A Crash kills a process just before one of its steps: a system call that
// changes a file, a pin or an attachment, or that talks to another process.
type Crash struct {
	// Step counts from 1.
	Step int
	// Of lists the programs whose steps count, among a command and all that it starts.
	Of []string
	// KillCommand kills the command itself, whichever process takes the step.
	KillCommand bool

	// last is the command line of the process that was about to take the step.
	last atomic.Pointer[string]
}

// AtEachStep calls try with one Crash after another. A pass takes every seventh
// step, until a run has fewer. The other six passes follow while there is time.
func AtEachStep(t *testing.T, of []string, try func(*Crash)) {
	t.Helper()
	const stride = 7
	timeLeft, passes, crashes := Budget(30), 0, 0
	for first := Random(t).IntN(stride); passes == 0 || passes < stride && timeLeft(); passes++ {
		for step := 1 + (first+passes)%stride; ; step += stride {
			crash := &Crash{Step: step, Of: of}
			if try(crash); t.Failed() {
				t.Logf("that was at step %d, of %q", step, crash.Happened())
				return
			}
			if crash.Happened() == "" {
				break
			}
			crashes++
		}
	}
	if t.Logf("%d crashes, in %d of %d passes", crashes, passes, stride); crashes == 0 {
		t.Error("want some")
	}
}

// Happened returns the command line of the process whose step it was, or "" if it never came to that.
func (c *Crash) Happened() string {
	if last := c.last.Load(); last != nil {
		return *last
	}
	return ""
}

// Start starts cmd under a seccomp filter, which has each step wait for the count.
func (c *Crash) Start(tb testing.TB, cmd *exec.Cmd) {
	tb.Helper()
	listener, started := make(chan int), make(chan error)
	go func() {
		runtime.LockOSThread() // For good: the filter is this thread's, and ends with it.
		fd, err := notifyOfSteps()
		if listener <- fd; err == nil {
			err = cmd.Start()
		}
		started <- err
	}()
	// Someone must be answering before the fork, and not from the thread with the filter.
	if fd := <-listener; fd >= 0 {
		go c.count(fd, cmd)
	}
	Must(tb, <-started)
}

func notifyOfSteps() (int, error) {
	filter := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the call's number
	for i, call := range stepCalls {
		filter = append(filter, unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ, K: call, Jt: uint8(len(stepCalls) - i)})
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
		unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_USER_NOTIF})
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	// Without the second flag, each signal by which Go preempts would start a call anew. It would count twice, or never be answered in time.
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return -1, fmt.Errorf("seccomp: %w", errno)
	}
	return int(fd), nil
}

// notification is struct seccomp_notif, and response struct seccomp_notif_resp.
type notification struct {
	id          uint64
	thread, _   uint32
	call, _     uint32
	_, argument uint64
	_           [5]uint64
}

type response struct {
	id, _    uint64
	_, flags uint32
}

// count answers until the last process under the filter has ended.
func (c *Crash) count(listener int, cmd *exec.Cmd) {
	defer unix.Close(listener)
	for steps := 0; ; {
		poll := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
		// POLLERR only means that a signal has come while the filter was locked.
		if _, err := unix.Poll(poll, -1); err == nil && poll[0].Revents == unix.POLLHUP {
			return
		}
		var n notification
		if poll[0].Revents&unix.POLLIN == 0 || ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&n)) != 0 {
			continue
		}
		if steps < c.Step && c.isStep(n) {
			if steps++; steps == c.Step {
				c.kill(int(n.thread), cmd)
			}
		}
		ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&response{id: n.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}))
	}
}

func (c *Crash) isStep(n notification) bool {
	if n.call == unix.SYS_BPF && !slices.Contains(stepBPFCommands, n.argument) {
		return false
	}
	if n.call == unix.SYS_WRITE {
		// Neither a log line nor the Go runtime's waking of itself
		target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", n.thread, n.argument))
		if n.argument <= 2 || strings.HasPrefix(target, "anon_inode:") {
			return false
		}
	}
	name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", n.thread))
	return slices.Contains(c.Of, strings.TrimSpace(string(name)))
}

func (c *Crash) kill(thread int, cmd *exec.Cmd) {
	args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", thread))
	c.last.Store(new(strings.ReplaceAll(string(args), "\x00", " ") + " "))
	if c.KillCommand {
		_ = cmd.Process.Kill()
	} else {
		_ = unix.Kill(thread, unix.SIGKILL)
	}
}

func ioctl(fd int, request uintptr, argument unsafe.Pointer) unix.Errno {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(argument))
	return errno
}
