package api

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

// unlessAgentRuns calls alone, and keeps an agent from starting meanwhile. It
// reports whether an agent is running instead.
func unlessAgentRuns(alone func() error) (agentRuns bool, err error) {
	if err := os.MkdirAll(pins.Root, 0o700); err != nil {
		return false, err
	}
	lock, err := tryLock(unix.LOCK_SH)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer lock.Close()
	return false, alone()
}

// runs reports whether an agent does now. It starts none.
func runs() bool {
	lock, err := tryLock(unix.LOCK_SH)
	_ = lock.Close()
	return errors.Is(err, unix.EWOULDBLOCK)
}

// isRunnable reports whether the holder of the lock has a thread that runs, or waits for a CPU.
func isRunnable() bool {
	var root unix.Stat_t
	locks, err := os.ReadFile("/proc/locks")
	if err != nil || unix.Stat(pins.Root, &root) != nil {
		return false
	}
	holder := regexp.MustCompile(fmt.Sprintf(`WRITE +(\d+) %02x:%02x:%d `, unix.Major(root.Dev), unix.Minor(root.Dev), root.Ino)).FindSubmatch(locks)
	if holder == nil {
		return false
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%s/task/*/stat", holder[1]))
	return slices.ContainsFunc(threads, func(path string) bool {
		stat, _ := os.ReadFile(path)
		return bytes.Contains(stat, []byte(") R "))
	})
}
