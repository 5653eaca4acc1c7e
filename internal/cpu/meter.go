package cpu

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// wakeUnits is about what the Go runtime's other threads take to start a job and to watch its system calls.
	wakeUnits = 12
	// usualUnit stands in where none can be measured.
	usualUnit = 2 * time.Microsecond
)

// Unit is the CPU time that this host takes to put a page in a cache, fill it and free it. Work on the page cache
// is priced in these, since timing each probe would cost more than the probe does.
var Unit = sync.OnceValue(func() time.Duration {
	const pages, tries = 256, 4
	fd, err := unix.MemfdCreate("cachebpf-unit", unix.MFD_CLOEXEC)
	if err != nil {
		return usualUnit
	}
	defer unix.Close(fd)
	data, least := make([]byte, pages*page.Size), time.Hour
	for i := 0; i < tries && err == nil; i++ {
		least = min(least, TimeOf(func() {
			if _, err = unix.Pwrite(fd, data, 0); err == nil {
				err = unix.Ftruncate(fd, 0)
			}
		}))
	}
	if err != nil {
		return usualUnit
	}
	return max(least/pages, 1)
})

// Meter adds up the CPU time of an attachment's jobs. It is safe for concurrent use.
type Meter struct{ total atomic.Int64 }

// Run runs a job.
func (m *Meter) Run(job func()) {
	spent := TimeOf(job)
	m.total.Add(int64(spent + min(spent, wakeUnits*Unit())))
}

// Total is that of the jobs that have ended.
func (m *Meter) Total() time.Duration { return time.Duration(m.total.Load()) }

// TimeOf runs work, and returns the CPU time that it took, which is never 0.
func TimeOf(work func()) time.Duration {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	now := func() time.Duration {
		var t unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // It fails only for an unknown clock.
		return time.Duration(t.Nano())
	}
	start := now()
	work()
	return max(now()-start, 1)
}
