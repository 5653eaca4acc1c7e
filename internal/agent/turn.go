package agent

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// stallTime is how long a drop may take before its disk counts as hung.
	stallTime = time.Second

	reasonStalled = "a file system of the container's does not answer, and the agent waits for it; check its disk"
)

// turns lets one goroutine at a time work on an attachment, and
// keeps one that hangs at a disk from holding up those who cannot wait.
type turns struct {
	// turn is held from enter to leave.
	turn chan struct{}
	// mu is held too, except at the disk. It guards the attachment, and is all that closing needs.
	mu sync.Mutex
	// atDiskSince is nil unless the turn's holder is there.
	atDiskSince atomic.Pointer[time.Time]
}

func (t *turns) enter() {
	t.turn <- struct{}{}
	t.mu.Lock()
}

// enterUnlessStalled is enter, and gives up when the turn's holder hangs at a disk.
func (t *turns) enterUnlessStalled() bool {
	for !t.stalled() {
		select {
		case t.turn <- struct{}{}:
			t.mu.Lock()
			return true
		case <-time.After(stallTime / 4):
		}
	}
	return false
}

func (t *turns) stalled() bool {
	since := t.atDiskSince.Load()
	return since != nil && time.Since(*since) > stallTime
}

func (t *turns) leave() {
	t.mu.Unlock()
	<-t.turn
}

// atDisk runs a step that may hang, during a turn.
func (t *turns) atDisk(step func()) {
	t.atDiskSince.Store(new(time.Now()))
	t.mu.Unlock()
	step()
	t.atDiskSince.Store(nil)
	t.mu.Lock()
}
