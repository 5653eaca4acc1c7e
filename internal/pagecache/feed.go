package pagecache

import (
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"
)

// A Feed passes the records of a ring to a function. It waits in Go's own poller, where the library
// would block a thread. So the thread that is woken goes straight on to the work that the record asks for.
type Feed struct {
	file *os.File
	// conn keeps file, and so ring, from being closed during a drain.
	conn syscall.RawConn

	// mu guards the rest, and keeps the records in their order.
	mu     sync.Mutex
	ring   *ringbuf.Reader
	record ringbuf.Record
	take   func(record []byte)
}

// StartFeed needs a ring whose writers discard no record. take must not keep its argument.
func StartFeed(ring *ebpf.Map, take func(record []byte)) (*Feed, error) {
	fd, err := unix.FcntlInt(uintptr(ring.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	// Only such a file goes into the poller, and one that the poller has refused takes no deadline.
	err = unix.SetNonblock(fd, true)
	f := &Feed{file: os.NewFile(uintptr(fd), "ring"), take: take}
	if err = errors.Join(err, f.file.SetReadDeadline(time.Time{})); err == nil {
		f.conn, err = f.file.SyscallConn()
	}
	if err == nil {
		f.ring, err = ringbuf.NewReader(ring)
	}
	if err != nil {
		return nil, errors.Join(err, f.file.Close())
	}
	// Its first read would otherwise wait for a wake-up, even with records there.
	f.ring.SetDeadline(time.Unix(1, 0))
	go f.conn.Read(func(uintptr) (done bool) { f.drain(); return false }) //nolint:errcheck // It ends only with Close.
	return f, nil
}

func (f *Feed) drain() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.ring.AvailableBytes() > 0 && f.ring.ReadInto(&f.record) == nil {
		f.take(f.record.RawSample)
	}
}

// Flush passes on the records that have woken no one. After Close it does nothing.
func (f *Feed) Flush() { _ = f.conn.Control(func(uintptr) { f.drain() }) }

// Close waits for take to return.
func (f *Feed) Close() error { return errors.Join(f.file.Close(), f.ring.Close()) }
