package cpu

import (
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"sync"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

const (
	// hurriedWeight leaves each of five busy threads ten times a container's. At all times, it would keep a reader whose disk has answered waiting for the agent.
	hurriedWeight = 5000
	// hurriedGCPercent lets a load's garbage lie: an escort sleeps through a collection's pauses, and its reader runs on.
	hurriedGCPercent     = 400
	hurryTime, tidyDelay = 2 * time.Second, time.Second
)

// process is zero unless it is the agent.
var process struct {
	sync.Mutex
	// cgroup is empty unless the agent has one to itself, whose usual weight is weight.
	cgroup       string
	weight       int
	hurriedUntil time.Time
	// gcPercent is the usual one, during a hurry.
	gcPercent int
	// untidy says that a load has left garbage.
	untidy  bool
	calming *time.Timer
}

// Manage has Hurry and TidySoon take effect from now on.
func Manage() {
	process.Lock()
	defer process.Unlock()
	process.calming = time.AfterFunc(tidyDelay, calm)
	dir, _ := cgroup.OfProcess("self") // What cannot be read is left alone.
	members, _ := cgroup.Read(dir, "cgroup.procs")
	weight, _ := cgroup.Read(dir, "cpu.weight")
	if process.weight, _ = strconv.Atoi(weight); members == fmt.Sprint(os.Getpid()) && process.weight < hurriedWeight {
		process.cgroup = dir
	}
}

// Hurry puts the agent ahead of the containers for a moment, for a reader that would outrun it.
// That takes its cgroup's weight, since a thread's niceness counts only within the cgroup.
func Hurry() {
	process.Lock()
	defer process.Unlock()
	if process.calming == nil {
		return
	} else if process.hurriedUntil.IsZero() {
		process.gcPercent = pace(hurriedWeight, hurriedGCPercent)
		process.calming.Reset(hurryTime)
	}
	process.hurriedUntil = time.Now().Add(hurryTime)
}

// TidySoon returns the garbage of loading to the system, once loading has paused.
func TidySoon() {
	process.Lock()
	defer process.Unlock()
	if process.untidy = true; process.calming != nil {
		process.calming.Reset(tidyDelay)
	}
}

// calm tidies only after a hurry: that can stop the agent for longer than a fast reader takes to use up the headroom.
func calm() {
	process.Lock()
	defer process.Unlock()
	if left := time.Until(process.hurriedUntil); left > 0 {
		process.calming.Reset(left)
		return
	}
	if !process.hurriedUntil.IsZero() {
		pace(process.weight, process.gcPercent)
	}
	if process.untidy {
		go debug.FreeOSMemory()
	}
	process.hurriedUntil, process.untidy = time.Time{}, false
}

func pace(weight, gcPercent int) (earlierGCPercent int) {
	if process.cgroup != "" {
		_ = cgroup.Write(process.cgroup, "cpu.weight", weight) // Without the CPU controller there is none.
	}
	return debug.SetGCPercent(gcPercent)
}
