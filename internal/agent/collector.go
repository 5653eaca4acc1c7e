package agent

import (
	"runtime/debug"
	"sync"
	"time"
)

const (
	// frugalPercent keeps the peak low while the kernel's BTF is parsed, and calmPercent makes collections rare.
	frugalPercent, calmPercent = 25, 200
	tidyDelay                  = time.Second
)

// A collector paces Go's garbage collection. One can stop the agent for longer than
// a fast reader takes to use up the headroom, so they are put off while there is an escort.
type collector struct {
	mu      sync.Mutex
	escorts int
	timer   *time.Timer
	// untidy says that a tidying was put off.
	untidy bool
}

func newCollector() *collector {
	debug.SetGCPercent(frugalPercent)
	c := &collector{}
	c.timer = time.AfterFunc(tidyDelay, c.tidy)
	return c
}

// tidySoon returns the garbage of loading to the system, once loading has paused.
func (c *collector) tidySoon() { c.timer.Reset(tidyDelay) }

func (c *collector) tidy() {
	c.mu.Lock()
	later := c.escorts > 0
	c.untidy = later
	if c.mu.Unlock(); !later {
		debug.FreeOSMemory()
	}
}

// calm lasts until the function that it returns is called.
func (c *collector) calm() (end func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.escorts++; c.escorts == 1 {
		debug.SetGCPercent(calmPercent)
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.escorts--; c.escorts > 0 {
			return
		}
		if debug.SetGCPercent(frugalPercent); c.untidy {
			c.tidySoon()
		}
	}
}
