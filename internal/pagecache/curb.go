package pagecache

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

// streamerRest is how long a file that has been read in order keeps its read-ahead, whatever was wasted before.
const streamerRest = time.Minute

// A descriptor is one of a process, with the low bits of its inode's number.
type descriptor = probesCachebpfReader

// isOpen touches no file system, so it cannot hang.
func (r descriptor) isOpen() bool {
	info, _ := cgroup.Read(fmt.Sprintf("/proc/%d/fdinfo", r.Pid), strconv.Itoa(int(r.Fd))) // A descriptor that is closed has no inode.
	inode := cgroup.Counters(strings.ReplaceAll(info, ":\t", " ")).Get("ino")
	return inode != 0 && uint32(inode) == r.Inode
}

// advise reports whether the file was still open. Advice holds for all who share the open file.
func (r descriptor) advise(advice int) (open bool, err error) {
	process, err := unix.PidfdOpen(int(r.Pid), 0)
	if err != nil {
		return false, nil //nolint:nilerr // It has ended.
	}
	defer unix.Close(process)
	if !r.isOpen() {
		return false, nil
	}
	fd, err := unix.PidfdGetfd(process, int(r.Fd), 0)
	if errors.Is(err, unix.EBADF) || errors.Is(err, unix.ESRCH) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("pidfd_getfd: %w", err)
	}
	defer unix.Close(fd)
	// The number may have gone to another file meanwhile.
	if !(descriptor{Pid: uint32(unix.Getpid()), Fd: uint32(fd), Inode: r.Inode}).isOpen() {
		return false, nil
	}
	return true, unix.Fadvise(fd, 0, 0, advice)
}

// curbed are the open files whose read-ahead is off. The channel has them, so that they outlast the agent.
func (c *Channel) curbed() []descriptor { return c.shared.Curbed[:c.shared.NrCurbed] }

func (c *Channel) forgetCurbed(gone func(descriptor) bool) {
	atomic.StoreUint32(&c.shared.NrCurbed, uint32(len(slices.DeleteFunc(c.curbed(), gone))))
}

// Uncurb gives all files their read-ahead back. It may wait for a disk.
func (c *Channel) Uncurb() (err error) {
	c.forgetCurbed(func(r descriptor) bool {
		_, failure := r.advise(unix.FADV_NORMAL)
		err = errors.Join(err, failure)
		return failure == nil
	})
	return err
}

// UncurbPinned is Uncurb for the channel whose map is pinned at path, if this release has pinned one there.
func UncurbPinned(path string) error {
	if copied, err := copyChannel(path); err == nil {
		return copied.Uncurb()
	}
	return nil
}

// NoteReaders has the probes find out what Route.Curb needs.
func (c *Channel) NoteReaders() { c.shared.NotesReaders = 1 }

// Curb turns read-ahead off for the descriptors through which the files were last read in, if those are
// still open. It turns it on again for one that is being read in order. It may wait for a disk.
func (r *Route) Curb(wasteful []FileID) error {
	c := r.channel
	if streamer := c.shared.Streamer; slices.Contains(c.curbed(), streamer) {
		if _, err := streamer.advise(unix.FADV_NORMAL); err != nil {
			return err
		}
		c.forgetCurbed(func(r descriptor) bool { return r == streamer })
		if len(r.streamers) >= len(c.shared.Curbed) {
			clear(r.streamers)
		}
		r.streamers[streamer] = time.Now()
	}
	c.shared.Streamer = descriptor{}
	if len(wasteful) > 0 && len(c.curbed()) == len(c.shared.Curbed) {
		c.forgetCurbed(func(r descriptor) bool { return !r.isOpen() })
	}
	for _, file := range wasteful {
		var last probesLastReader
		if err := r.probes.Readers.Lookup(uint32(uint64(file)%uint64(probesReaderLimitREADERS)), &last); err != nil {
			return err
		}
		count := len(c.curbed())
		if IDOf(last.File) != file || last.Slot != uint32(r.slot) || count == len(c.shared.Curbed) ||
			slices.Contains(c.curbed(), last.Reader) || time.Since(r.streamers[last.Reader]) < streamerRest {
			continue
		}
		// It is written down first, in case the agent dies.
		c.shared.Curbed[count] = last.Reader
		atomic.StoreUint32(&c.shared.NrCurbed, uint32(count+1))
		if open, err := last.Reader.advise(unix.FADV_RANDOM); !open {
			if atomic.StoreUint32(&c.shared.NrCurbed, uint32(count)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Streaming reports whether Curb may have a file to turn read-ahead on for.
func (r *Route) Streaming() bool {
	return slices.Contains(r.channel.curbed(), r.channel.shared.Streamer)
}
