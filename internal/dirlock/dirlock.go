// Package dirlock locks directories against other processes. A lock ends with
// its file, or with its process. Whoever can open a directory can hold its lock.
package dirlock

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// ErrBusy means that the directory is locked.
var ErrBusy = errors.New("locked by another process")

// Lock returns fs.ErrNotExist if the last holder removed the directory. Without wait it may return ErrBusy.
func Lock(path string, wait bool) (*os.File, error) {
	if wait {
		return lock(path, unix.LOCK_EX)
	}
	return lock(path, unix.LOCK_EX|unix.LOCK_NB)
}

// Share is Lock without wait, for a lock that others may share.
func Share(path string) (*os.File, error) { return lock(path, unix.LOCK_SH|unix.LOCK_NB) }

func lock(path string, how int) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Flock(int(dir.Fd()), how)
	}
	switch {
	case errors.Is(err, unix.EWOULDBLOCK):
		err = ErrBusy
	case err == nil && !isAt(dir, path):
		err = fs.ErrNotExist
	}
	if err != nil {
		_ = dir.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return dir, nil
}

// Make is Lock for a directory that it makes if need be, for its owner alone.
func Make(path string, wait bool) (*os.File, error) {
	for {
		if err := os.MkdirAll(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
		if dir, err := Lock(path, wait); !errors.Is(err, fs.ErrNotExist) {
			return dir, err
		}
	}
}

func isAt(f *os.File, path string) bool {
	held, heldErr := f.Stat()
	named, namedErr := os.Stat(path)
	return heldErr == nil && namedErr == nil && os.SameFile(held, named)
}
