package agent

import (
	"errors"
	"os"
	"runtime"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"
)

// escortTime is how long an escort stays after it was last needed.
const escortTime = 2 * time.Second

// An escort is a thread that waits and works on the CPU where a cgroup is reading. A reader
// can use up the headroom while a thread on another CPU is still waking up. This
// one takes the reader's place until there is room, as the kernel's reclaim would.
type escort struct {
	// present says that the thread exists, and listening that the probes should ring for it.
	present, listening bool
	until              time.Time
}

// callEscort needs the turn.
func (a *attachment) callEscort() {
	if a.route.escort.until = time.Now().Add(escortTime); !a.route.escort.present {
		a.route.escort.present = true
		go a.runEscort(a.route)
	}
}

func (a *attachment) runEscort(r *route) {
	runtime.LockOSThread() // For good: the thread ends with the goroutine, whatever its affinity.
	defer a.host.calm()()
	bell, err := r.Bell()
	if err != nil {
		if !errors.Is(err, os.ErrClosed) {
			logrus.WithError(err).WithField("id", a.id).Warn("cannot follow the reader, so the kernel may evict more")
		}
		return // It stays present, so that no other is tried.
	}
	for pinned := -1; ; {
		until, stays := a.escortRound(r)
		if !stays {
			return
		}
		if cpu, err := bell.Wait(until); err == nil && cpu != pinned {
			var there unix.CPUSet
			there.Set(cpu)
			// A CPU that the agent may not use is refused, and the thread stays where it is.
			_, pinned = unix.SchedSetaffinity(0, &there), cpu
		}
	}
}

// escortRound does a round of work. If the escort's time is up, that hands the wake-ups back.
func (a *attachment) escortRound(r *route) (until time.Time, stays bool) {
	a.enter()
	defer a.leave()
	if a.route != r {
		return until, false
	}
	stays = time.Now().Before(r.escort.until)
	r.escort.present, r.escort.listening = stays, stays
	a.attend()
	return r.escort.until, stays
}
