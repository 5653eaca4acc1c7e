package portable

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// escortTime is how long an escort stays after it was last needed, and the longest that one Round goes on.
const escortTime = 2 * time.Second

// An escort is a Round that stays, to wait and work on the CPU where the cgroup is reading. A reader
// can use up the headroom while a thread on another CPU is still waking up. This
// one takes the reader's place until there is room, as the kernel's reclaim would.
type escort struct {
	until time.Time
	// cpu is the reader's, if known.
	cpu unix.CPUSet
	// bell is nil unless the escort is there.
	bell        atomic.Pointer[pagecache.Bell]
	interrupted atomic.Bool
}

func (e *escort) call() { e.until = time.Now().Add(escortTime) }

func (e *escort) wanted() bool { return time.Now().Before(e.until) }

// moveTo leaves the thread where it is if the agent may not use those CPUs.
func moveTo(cpus *unix.CPUSet) { _ = unix.SchedSetaffinity(0, cpus) }

// takePlace keeps the caller on the reader's CPU until leave.
func (e *escort) takePlace() (leave func()) {
	runtime.LockOSThread()
	var anywhere unix.CPUSet
	anywhere.Fill()
	_ = unix.SchedGetaffinity(0, &anywhere) // It fails only on a host with more CPUs than a set holds.
	moveTo(&e.cpu)
	return func() { moveTo(&anywhere); runtime.UnlockOSThread() }
}

func (a *attachment) Interrupt() {
	a.escort.interrupted.Store(true)
	if bell := a.escort.bell.Load(); bell != nil {
		bell.Interrupt()
	}
}

func (a *attachment) runEscort() (due engine.Due, err error) {
	bell, err := a.route.Bell()
	if err != nil {
		return due, fmt.Errorf("follow the reader: %w", err)
	}
	e, end := &a.escort, time.Now().Add(escortTime)
	defer e.takePlace()()
	e.bell.Store(bell)
	for {
		due, err = a.pacedRound()
		if err != nil || due.Reload || due.Reviewed > 0 || !e.wanted() || time.Now().After(end) || e.interrupted.Swap(false) {
			break
		} else if due.Behind {
			continue
		}
		if rang, err := bell.Wait(time.Now().Add(min(due.After, time.Until(end)))); err == nil && !e.cpu.IsSet(rang) {
			e.cpu.Zero()
			e.cpu.Set(rang)
			moveTo(&e.cpu)
		}
	}
	if e.bell.Store(nil); !a.channel.StopBell() && !a.owner.Quota.Throttled() || e.wanted() {
		due.After = 0
	}
	return due, err
}
