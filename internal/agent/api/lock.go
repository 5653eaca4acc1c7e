package api

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

// A running agent holds an exclusive lock on the directory of pins. Clients hold
// a shared one while they work on the pins in its place.

func tryLock(how int) (*os.File, error) {
	dir, err := os.Open(pins.Root)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), how|unix.LOCK_NB); err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

// LockAsAgent makes the caller the host's one agent, until it closes the file.
func LockAsAgent() (*os.File, error) {
	if err := errors.Join(pins.Check(), os.MkdirAll(pins.Root, 0o700)); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if lock, err := tryLock(unix.LOCK_EX); !errors.Is(err, unix.EWOULDBLOCK) {
			return lock, err
		}
	}
	return nil, errors.New("another cachebpf agent is running on this host; stop that one first")
}

// UnlessAgentRuns calls alone, and keeps an agent from starting meanwhile. It
// reports whether an agent is running instead.
func UnlessAgentRuns(alone func() error) (agentRuns bool, err error) {
	lock, err := tryLock(unix.LOCK_SH)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer lock.Close()
	return false, alone()
}

// AgentRuns reports whether one does now. It starts none.
func AgentRuns() (bool, error) { return UnlessAgentRuns(func() error { return nil }) }
