package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// Slots is how many guests may run at once on this machine.
func Slots() int { return max(2, runtime.NumCPU()/2) }

// flock locks a file in the cache. Closing the result releases the lock.
func (l *Lab) flock(name string, how int) (*os.File, error) {
	f, err := os.OpenFile(filepath.Join(l.cache, "locks", name), os.O_CREATE|os.O_RDWR, 0o644)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), how); err != nil {
		f.Close()
		return nil, fmt.Errorf("lock %s: %w", f.Name(), err)
	}
	return f, nil
}

// lock takes a lock that all labs on the machine share. Those who wait sleep
// in the kernel, which wakes them in the order they came.
func (l *Lab) lock(ctx context.Context, name string) (*os.File, error) {
	f, err := l.flock(name, unix.LOCK_EX|unix.LOCK_NB)
	if !errors.Is(err, unix.EWOULDBLOCK) {
		return f, err
	}
	defer progress("waiting for " + name)()
	type result struct {
		file *os.File
		err  error
	}
	locked := make(chan result)
	go func() {
		f, err := l.flock(name, unix.LOCK_EX)
		select {
		case locked <- result{f, err}:
		case <-ctx.Done():
			f.Close()
		}
	}()
	select {
	case r := <-locked:
		return r.file, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// takeSlot waits until a guest may start. Only the head of the queue looks for
// a free slot, so that nobody is overtaken.
func (l *Lab) takeSlot(ctx context.Context) (*os.File, error) {
	queue, err := l.lock(ctx, "vm-queue")
	if err != nil {
		return nil, err
	}
	defer queue.Close()
	for first := true; ; first = false {
		for i := range Slots() {
			slot, err := l.flock(fmt.Sprint("vm-", i), unix.LOCK_EX|unix.LOCK_NB)
			if !errors.Is(err, unix.EWOULDBLOCK) {
				return slot, err
			}
		}
		if first {
			defer progress("waiting for another guest to end")()
		}
		select {
		case <-time.After(200 * time.Millisecond):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
