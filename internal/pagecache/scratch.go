package pagecache

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/dirlock"
)

const (
	// scratchDir has a fixed name, so that what a killed self-test leaves is the next one's.
	scratchDir = cgroup.Root + "/cachebpf-self-test"
	// patience bounds the wait for another process's self-test.
	patience = 30 * time.Second
)

// Scratch is an empty cgroup for a self-test. The host has one at a time.
type Scratch struct {
	Dir  string
	ID   uint64
	lock *os.File
}

// newScratch makes the scratch cgroup. Its error wraps ErrUntested.
func newScratch() (*Scratch, error) {
	lock, err := dirlock.Make(scratchDir, false)
	for deadline := time.Now().Add(patience); errors.Is(err, dirlock.ErrBusy) && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
		lock, err = dirlock.Make(scratchDir, false)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUntested, err)
	}
	s := &Scratch{Dir: scratchDir, lock: lock}
	if err = cgroup.CheckMemory(s.Dir); err == nil {
		s.ID, err = cgroup.ID(s.Dir)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("%w: %w", ErrUntested, err)
	}
	return s, nil
}

// Reclaim has the kernel evict all that it can of the cgroup's memory.
func (s *Scratch) Reclaim() error {
	return errors.Join(cgroup.Write(s.Dir, "memory.high", 0), cgroup.Write(s.Dir, "memory.high", "max"))
}

// close removes the cgroup. If that fails, the next self-test does it.
func (s *Scratch) close() {
	_ = s.Reclaim() // Cached pages would keep it alive.
	_ = os.Remove(s.Dir)
	_ = s.lock.Close()
}

// Read has the specimen read in the cgroup. Its error wraps ErrUntested.
func (s *Scratch) Read(specimen *Specimen) error {
	err := cgroup.Write(s.Dir, "cgroup.procs", specimen.reader.cmd.Process.Pid)
	if err == nil {
		err = specimen.reader.read()
	}
	if err != nil {
		return fmt.Errorf("%w: read in %s: %w", ErrUntested, s.Dir, err)
	}
	return nil
}
