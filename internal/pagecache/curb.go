package pagecache

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

// A Reader is a descriptor of a process, with the low bits of its inode's number.
type Reader = probesCachebpfReader

// isOpen touches no file system, so it cannot hang.
func (r Reader) isOpen() bool {
	info, _ := cgroup.Read(fmt.Sprintf("/proc/%d/fdinfo", r.Pid), strconv.Itoa(int(r.Fd))) // A descriptor that is closed has no inode.
	inode := cgroup.Counters(strings.ReplaceAll(info, ":\t", " ")).Get("ino")
	return inode != 0 && uint32(inode) == r.Inode
}

// advise reports whether the file was still open. Advice holds for all who share the open file.
func (r Reader) advise(advice int) (open bool, err error) {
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
	if !(Reader{Pid: uint32(unix.Getpid()), Fd: uint32(fd), Inode: r.Inode}).isOpen() {
		return false, nil
	}
	return true, unix.Fadvise(fd, 0, 0, advice)
}

// curbed are the open files whose read-ahead is off. The channel has them, so that they outlast the agent.
func (c *Channel) curbed() []Reader { return c.shared.Curbed[:c.shared.NrCurbed] }

func (c *Channel) forgetCurbed(gone func(Reader) bool) {
	atomic.StoreUint32(&c.shared.NrCurbed, uint32(len(slices.DeleteFunc(c.curbed(), gone))))
}

// Curb turns read-ahead off for those that are still open, as far as there is room. It may wait for a disk.
func (c *Channel) Curb(readers []Reader) error {
	for _, reader := range readers[:min(len(readers), len(c.shared.Curbed)-len(c.curbed()))] {
		// It is written down first, in case the agent dies.
		count := c.shared.NrCurbed
		c.shared.Curbed[count] = reader
		atomic.StoreUint32(&c.shared.NrCurbed, count+1)
		if open, err := reader.advise(unix.FADV_RANDOM); !open {
			if atomic.StoreUint32(&c.shared.NrCurbed, count); err != nil {
				return err
			}
		}
	}
	return nil
}

// Uncurb gives read-ahead back to those of the readers that lack it. It may wait for a disk.
func (c *Channel) Uncurb(readers ...Reader) (err error) {
	c.forgetCurbed(func(r Reader) bool {
		if !slices.Contains(readers, r) {
			return false
		}
		_, failure := r.advise(unix.FADV_NORMAL)
		err = errors.Join(err, failure)
		return failure == nil
	})
	return err
}

func (c *Channel) uncurbAll() error { return c.Uncurb(slices.Clone(c.curbed())...) }

// UncurbPinned gives read-ahead back to all readers of the channel whose map is pinned at path, if this release has pinned one there.
func UncurbPinned(path string) error {
	if copied, err := copyChannel(path); err == nil {
		return copied.uncurbAll()
	}
	return nil
}

// NoteReaders has the probes find out what Route.ReadersOf needs.
func (c *Channel) NoteReaders() { c.shared.NotesReaders = 1 }

// ReadersOf returns those that last read the files in, if they are open and could be curbed.
func (r *Route) ReadersOf(files []FileID) (readers []Reader, err error) {
	c := r.channel
	if len(files) > 0 && len(c.curbed()) == len(c.shared.Curbed) {
		c.forgetCurbed(func(r Reader) bool { return !r.isOpen() })
	}
	for _, file := range files {
		var last probesLastReader
		if err := r.probes.Readers.Lookup(uint32(uint64(file)%uint64(probesReaderLimitREADERS)), &last); err != nil {
			return nil, err
		}
		if IDOf(last.File) == file && last.Slot == uint32(r.slot) && !slices.Contains(c.curbed(), last.Reader) && last.Reader.isOpen() {
			readers = append(readers, last.Reader)
		}
	}
	return readers, nil
}

// TakeStreamer returns a reader that is curbed, and has gone through its file in order since the last call.
func (c *Channel) TakeStreamer() (streamer Reader, found bool) {
	streamer, c.shared.Streamer = c.shared.Streamer, Reader{}
	return streamer, slices.Contains(c.curbed(), streamer)
}
