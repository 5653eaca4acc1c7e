package main

import (
	"fmt"
	"log"
	"os"
	"runtime"
	"sync"

	"github.com/syndtr/goleveldb/leveldb/storage"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// scanThreads holds the ids of the threads that run scans.
var scanThreads sync.Map

// scan runs scans on a thread named scan-N, which ends with them.
func scan(n int, scans <-chan op.Op, do func(op.Op) error) {
	runtime.LockOSThread()
	if err := os.WriteFile("/proc/thread-self/comm", fmt.Append(nil, "scan-", n), 0); err != nil {
		log.Fatal(err)
	}
	scanThreads.Store(unix.Gettid(), true)
	for o := range scans {
		if err := do(o); err != nil {
			log.Fatalf("%+v: %v", o, err)
		}
	}
	scanThreads.Delete(unix.Gettid())
}

// The main thread cannot end, so it must never be named for a scan.
func init() { runtime.LockOSThread() }

var hints = map[string]int{
	"": unix.FADV_NORMAL, "dontneed": unix.FADV_DONTNEED, "noreuse": unix.FADV_NOREUSE, "sequential": unix.FADV_SEQUENTIAL,
}

// hintedStorage gives scan threads descriptors of their own, with a hint.
type hintedStorage struct {
	storage.Storage
	dir  string
	hint int
}

func (s hintedStorage) Open(name storage.FileDesc) (storage.Reader, error) {
	plain, err := s.Storage.Open(name)
	if err != nil || name.Type != storage.TypeTable {
		return plain, err
	}
	hinted, err := os.Open(s.dir + "/" + name.String())
	if err == nil && s.hint != unix.FADV_DONTNEED {
		err = unix.Fadvise(int(hinted.Fd()), 0, 0, s.hint)
	}
	return hintedTable{plain, hinted, s.hint}, err
}

type hintedTable struct {
	storage.Reader
	hinted *os.File
	hint   int
}

func (t hintedTable) ReadAt(p []byte, offset int64) (int, error) {
	if _, scanning := scanThreads.Load(unix.Gettid()); !scanning {
		return t.Reader.ReadAt(p, offset)
	}
	n, err := t.hinted.ReadAt(p, offset)
	// Only whole pages are dropped, and the last is still needed.
	const pageMask = 4096 - 1
	if first, end := offset&^pageMask, (offset+int64(n))&^pageMask; err == nil && t.hint == unix.FADV_DONTNEED && end > first {
		err = unix.Fadvise(int(t.hinted.Fd()), first, end-first, t.hint)
	}
	return n, err
}

func (t hintedTable) Close() error {
	t.hinted.Close()
	return t.Reader.Close()
}
