package cpu

import (
	"errors"
	"os"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"
)

const (
	// niceness puts the agent ahead of the workloads that fill the room it makes.
	niceness = -10
	// From Linux 6.12 on, a thread that wakes takes the CPU from one that has asked for a longer time slice.
	// The default slice is 3 ms at most.
	politeSlice = 4 * time.Millisecond
)

// RaisePriority changes each thread, since Linux keeps a niceness for each.
func RaisePriority() {
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		if tid, atoiErr := strconv.Atoi(thread.Name()); atoiErr == nil {
			err = errors.Join(err, unix.Setpriority(unix.PRIO_PROCESS, tid, niceness))
		}
	}
	if err != nil {
		logrus.WithError(err).Warn("cannot raise the agent's priority")
	}
}

// Pace tells from an attachment's last few rounds whether they have time to spare.
type Pace struct {
	// rest is the share of the time that lay between them.
	rest    float64
	endedAt time.Time
}

// Note takes the times of a round.
func (p *Pace) Note(start, end time.Time) {
	const remembered = 8
	if all := end.Sub(p.endedAt); all > 0 {
		p.rest += (float64(start.Sub(p.endedAt))/float64(all) - p.rest) / remembered
	}
	p.endedAt = end
}

// Leisurely is true of rounds that could take twice as long, and still keep up.
func (p *Pace) Leisurely() bool { return p.rest > 0.5 }

// hasPriority reports whether RaisePriority has worked, so that a thread can get its priority back after Politely.
var hasPriority = sync.OnceValue(func() bool {
	usual, err := unix.SchedGetAttr(0, 0)
	return err == nil && usual.Policy == unix.SCHED_NORMAL && usual.Nice == niceness
})

// Politely runs work that can wait, so that a reader whose disk has answered takes the CPU from it at once.
// The disk would otherwise stand idle until the work is done. Unlike SCHED_IDLE, this leaves
// the thread its fair share of a busy CPU, which it needs since it holds locks.
func Politely(work func()) {
	if !hasPriority() {
		work()
		return
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if unix.SchedSetAttr(0, &unix.SchedAttr{Runtime: uint64(politeSlice)}, 0) == nil {
		defer unix.SchedSetAttr(0, &unix.SchedAttr{Nice: niceness}, 0) //nolint:errcheck // RaisePriority was allowed the same.
	}
	work()
}
