package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Write sets one of a cgroup's files. It does without os.File, which takes the kernel's
// EAGAIN, as for a reclaim that fell short, for a full pipe, and waits for ever.
func Write(dir, name string, value any) error {
	path := filepath.Join(dir, name)
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		_, err = unix.Write(fd, fmt.Append(nil, value))
	}
	if err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	return nil
}

// IsGone reports whether an error says that a cgroup has been removed: before its file was opened, or after.
func IsGone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) }

func read(dir, name string) (string, error) {
	data, err := os.ReadFile(filepath.Join(dir, name))
	return strings.TrimSpace(string(data)), err
}

func readNumber(dir, name string) (uint64, error) {
	text, err := read(dir, name)
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(text, 10, 64)
}

// Counters are the "name number" lines of a file. Most are never asked for, so none is parsed before.
type Counters string

// Get returns 0 for a counter that this kernel lacks.
func (c Counters) Get(name string) uint64 {
	for line := range strings.Lines(string(c)) {
		if rest, ok := strings.CutPrefix(line, name); ok && strings.HasPrefix(rest, " ") {
			number, _ := strconv.ParseUint(strings.TrimSpace(rest), 10, 64)
			return number
		}
	}
	return 0
}
