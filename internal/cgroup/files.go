package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// withFile does without os.File. That costs several more system calls, and takes the
// kernel's EAGAIN, as for a reclaim that fell short, for a full pipe, and waits for ever.
func withFile(dir, name string, mode int, use func(fd int) error) error {
	path := dir + "/" + name
	fd, err := unix.Open(path, mode|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = use(fd)
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// Write sets one of a cgroup's files.
func Write(dir, name string, value any) error {
	return withFile(dir, name, unix.O_WRONLY, func(fd int) error {
		_, err := unix.Write(fd, fmt.Append(nil, value))
		return err
	})
}

// IsGone reports whether an error says that a cgroup has been removed: before its file was opened, or after.
func IsGone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) }

// Read returns the text of one, without the blanks around it.
func Read(dir, name string) (text string, err error) {
	err = withFile(dir, name, unix.O_RDONLY, func(fd int) error {
		var buffer [4096]byte
		for {
			n, err := unix.Read(fd, buffer[:])
			if text += string(buffer[:max(n, 0)]); n < len(buffer) {
				return err
			}
		}
	})
	return strings.TrimSpace(text), err
}

// readNumber gives Unlimited for "max".
func readNumber(dir, name string) (uint64, error) {
	text, err := Read(dir, name)
	if err != nil {
		return 0, err
	} else if text == "max" {
		return Unlimited, nil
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
