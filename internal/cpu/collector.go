package cpu

import (
	"runtime/debug"
	"sync/atomic"
	"time"
)

const tidyDelay = time.Second

var (
	// tidying is nil in a process that does not last.
	tidying   atomic.Pointer[time.Timer]
	calmUntil atomic.Int64
)

// KeepTidy has TidySoon take effect from now on.
func KeepTidy() {
	tidying.Store(time.AfterFunc(tidyDelay, func() {
		if time.Now().UnixNano() < calmUntil.Load() {
			TidySoon()
		} else {
			debug.FreeOSMemory()
		}
	}))
}

// TidySoon returns the garbage of loading to the system, once loading has paused.
func TidySoon() {
	if timer := tidying.Load(); timer != nil {
		timer.Reset(tidyDelay)
	}
}

// Calm puts that off for a while. It can stop the agent for longer than a fast reader takes to use up the headroom.
func Calm(d time.Duration) { calmUntil.Store(time.Now().Add(d).UnixNano()) }
