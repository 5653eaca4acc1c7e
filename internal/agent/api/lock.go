package api

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/dirlock"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

// LockAsAgent makes the caller the host's one agent, until it closes the file.
// Clients share that lock while they work on the pins in its place.
func LockAsAgent() (*os.File, error) {
	if err := pins.Check(); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if lock, err := dirlock.Make(pins.Root, false); !errors.Is(err, dirlock.ErrBusy) {
			return lock, err
		}
	}
	return nil, errors.New("another cachebpf agent is running on this host; stop that one first")
}

// unlessAgentRuns calls alone, and keeps an agent from starting meanwhile. It
// reports whether an agent is running instead.
func unlessAgentRuns(alone func() error) (agentRuns bool, err error) {
	if err := os.MkdirAll(pins.Root, 0o700); err != nil {
		return false, err
	}
	lock, err := dirlock.Share(pins.Root)
	if errors.Is(err, dirlock.ErrBusy) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer lock.Close()
	return false, alone()
}

// runs reports whether an agent does now. It starts none.
func runs() bool {
	lock, err := dirlock.Share(pins.Root)
	_ = lock.Close()
	return errors.Is(err, dirlock.ErrBusy)
}

// isRunnable reports whether the holder of the lock has a thread that runs, or waits for a CPU.
func isRunnable() bool {
	var root unix.Stat_t
	locks, err := os.ReadFile("/proc/locks")
	if err != nil || unix.Stat(pins.Root, &root) != nil {
		return false
	}
	holder := regexp.MustCompile(fmt.Sprintf(`WRITE +(\d+) %02x:%02x:%d `, unix.Major(root.Dev), unix.Minor(root.Dev), root.Ino)).FindSubmatch(locks)
	return holder != nil && cpu.HasThread(string(holder[1]), 'R')
}
