package guest

import (
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The main goroutine stays on the main thread only if it asks this early.
func init() {
	if os.Getenv(workerVariable) != "" {
		runtime.LockOSThread()
	}
}

// workerProcess is the far end of a Worker.
type workerProcess struct {
	buffer    [128 << 10]byte
	mappings  map[string][]byte
	kept      map[string]*os.File
	allocated [][]byte
	// sum keeps the compiler from leaving out reads of a mapping.
	sum byte
}

func serveIfWorker() {
	if os.Getenv(workerVariable) == "" {
		return
	}
	w := &workerProcess{mappings: map[string][]byte{}, kept: map[string]*os.File{}}
	requests, answers := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)
	for {
		var req workerRequest
		var failure string
		if requests.Decode(&req) != nil {
			os.Exit(0)
		}
		if err := w.handle(req); err != nil {
			failure = fmt.Sprintf("worker: %s: %v", req.Path, err)
		}
		if answers.Encode(failure) != nil {
			os.Exit(1)
		}
	}
}

func (w *workerProcess) handle(req workerRequest) error {
	switch req.Op {
	case opName:
		return os.WriteFile("/proc/thread-self/comm", []byte(req.Path), 0)
	case opRead:
		return withFile(req.Path, os.O_RDONLY, func(f *os.File) error { return w.read(f, req.Pages, req.Size) })
	case opReadKept:
		return w.readKept(req)
	case opScan:
		return withFile(req.Path, os.O_RDONLY, func(f *os.File) error { return w.scan(f, req.Size, req.Pause) })
	case opWrite:
		return withFile(req.Path, os.O_WRONLY|os.O_CREATE, func(f *os.File) error { return w.append(f, req.Size) })
	case opOverwrite:
		return withFile(req.Path, os.O_WRONLY, func(f *os.File) error { return w.overwrite(f, req.Pages) })
	case opTouch, opTouchAround, opTouchAdvised:
		return w.touch(req, unix.PROT_READ)
	case opMapSparsely:
		return w.mapSparsely(req)
	case opExecute:
		return w.touch(req, unix.PROT_READ|unix.PROT_EXEC)
	case opScribble:
		return w.scribble(req)
	case opLock:
		return unix.Mlock(w.mappings[req.Path])
	case opUnmap:
		defer delete(w.mappings, req.Path)
		return unix.Munmap(w.mappings[req.Path])
	case opMigrate:
		return Migrate(w.mappings[req.Path], req.Size)
	case opScanAsking:
		return withFile(req.Path, os.O_RDONLY, func(f *os.File) error { return w.scanAsking(f, int64(req.Size)) })
	case opUpdate:
		return withFile(req.Path, os.O_RDWR, func(f *os.File) error { return w.update(f, req.Pages, req.Size) })
	case opAdvise:
		var err error
		for _, memory := range w.allocated {
			err = errors.Join(err, unix.Madvise(memory, req.Size))
		}
		return err
	default:
		memory, err := unix.Mmap(-1, 0, req.Size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_POPULATE)
		w.allocated = append(w.allocated, memory)
		return err
	}
}

// scanAsking asks in small pieces, since Linux reads no more for one than the disk takes in a request.
func (w *workerProcess) scanAsking(f *os.File, ahead int64) (err error) {
	const piece = int64(len(w.buffer))
	for at, asked := int64(0), int64(0); err == nil; at += piece {
		for ; asked < at+ahead && err == nil; asked += piece {
			err = unix.Fadvise(int(f.Fd()), asked, piece, unix.FADV_WILLNEED)
		}
		if err == nil {
			_, err = f.ReadAt(w.buffer[:], at)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (w *workerProcess) update(f *os.File, pages []uint32, oneIn int) error {
	for some := range slices.Chunk(pages, oneIn) {
		if err := errors.Join(w.read(f, some, 1), w.overwrite(f, some[len(some)-1:])); err != nil {
			return err
		}
	}
	return nil
}

func withFile(path string, flags int, use func(*os.File) error) error {
	f, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func (w *workerProcess) read(f *os.File, pages []uint32, times int) error {
	fd := int(f.Fd())
	err := unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	for i := 0; err == nil && i < times*len(pages); i++ {
		// Go's scheduler would add a varying cost to an ordinary call.
		_, _, errno := unix.RawSyscall6(unix.SYS_PREAD64, uintptr(fd), uintptr(unsafe.Pointer(&w.buffer)),
			PageSize, uintptr(pages[i%len(pages)])*PageSize, 0, 0)
		if errno != 0 {
			err = errno
		}
	}
	return err
}

func (w *workerProcess) readKept(req workerRequest) (err error) {
	if w.kept[req.Path] == nil {
		w.kept[req.Path], err = os.Open(req.Path)
	}
	for i := 0; err == nil && i < len(req.Pages); i++ {
		_, err = w.kept[req.Path].ReadAt(w.buffer[:PageSize], int64(req.Pages[i])*PageSize)
	}
	return err
}

func (w *workerProcess) scan(f *os.File, readSize int, pause time.Duration) error {
	for ; ; time.Sleep(pause) {
		if _, err := f.Read(w.buffer[:readSize]); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (w *workerProcess) append(f *os.File, size int) error {
	offset, err := f.Seek(0, io.SeekEnd)
	for end := offset + int64(size); err == nil && offset < end; offset += int64(len(w.buffer)) {
		for at := 0; at < len(w.buffer); at += PageSize {
			binary.LittleEndian.PutUint64(w.buffer[at:], uint64(offset+int64(at))/PageSize)
		}
		_, err = f.Write(w.buffer[:min(int64(len(w.buffer)), end-offset)])
	}
	return err
}

func (w *workerProcess) overwrite(f *os.File, pages []uint32) error {
	for _, page := range pages {
		if _, err := f.WriteAt(w.buffer[:PageSize], int64(page)*PageSize); err != nil {
			return err
		}
	}
	return nil
}

func (w *workerProcess) mapOnce(path string, protection, flags int) error {
	if w.mappings[path] != nil {
		return nil
	}
	return withFile(path, os.O_RDONLY, func(f *os.File) error {
		size, err := f.Seek(0, io.SeekEnd)
		if err == nil {
			w.mappings[path], err = unix.Mmap(int(f.Fd()), 0, int(size), protection, flags)
		}
		return err
	})
}

func (w *workerProcess) scribble(req workerRequest) error {
	const mark = "scribbled"
	again := w.mappings[req.Path] != nil
	if err := w.mapOnce(req.Path, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE); err != nil {
		return err
	}
	for _, page := range req.Pages {
		start := w.mappings[req.Path][int(page)*PageSize:][:len(mark)]
		if again && string(start) != mark {
			return fmt.Errorf("page %d has lost its mark", page)
		}
		copy(start, mark)
	}
	return nil
}

func (w *workerProcess) touch(req workerRequest, protection int) error {
	if err := w.mapOnce(req.Path, protection, unix.MAP_SHARED); err != nil {
		return err
	}
	mapping := w.mappings[req.Path]
	var err error
	if req.Op != opTouchAround {
		err = unix.Madvise(mapping, unix.MADV_RANDOM)
	}
	for _, page := range req.Pages {
		w.sum += mapping[int(page)*PageSize]
	}
	if req.Op == opTouchAdvised {
		return err
	}
	// Linux ignores the young bits of a mapping that has this advice.
	return errors.Join(err, unix.Madvise(mapping, unix.MADV_NORMAL))
}

func (w *workerProcess) mapSparsely(req workerRequest) error {
	if err := w.touch(req, unix.PROT_READ); err != nil {
		return err
	}
	mapping := w.mappings[req.Path]
	err := unix.Madvise(mapping, unix.MADV_POPULATE_READ)
	for group := range slices.Chunk(mapping, req.Size*PageSize) {
		err = errors.Join(err, unix.Madvise(group[:len(group)-PageSize], unix.MADV_DONTNEED))
	}
	return err
}

// Migrate moves the mapped pages of this process to a NUMA node.
func Migrate(mapping []byte, node int) error {
	nodes := uint64(1) << node
	_, _, errno := unix.Syscall6(unix.SYS_MBIND, uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)),
		unix.MPOL_PREFERRED, uintptr(unsafe.Pointer(&nodes)), 64, unix.MPOL_MF_MOVE)
	if errno != 0 {
		return errno
	}
	return nil
}
