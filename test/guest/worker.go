package guest

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const workerVariable = "LAB_WORKER"

// A Worker is a process in a cgroup that uses files and memory as it is told,
// on one thread. Its own program is cached outside the cgroup.
type Worker struct {
	cmd      *exec.Cmd
	requests *gob.Encoder
	answers  *gob.Decoder
}

type workerOp int

const (
	opName workerOp = iota
	opRead
	opScan
	opWrite
	opOverwrite
	opTouch
	opTouchAround
	opMapSparsely
	opExecute
	opLock
	opUnmap
	opMigrate
	opAllocate
	opScribble
	opTouchAdvised
	opReadKept
	opAdvise
	opScanAsking
	opUpdate
)

type workerRequest struct {
	Op    workerOp
	Path  string
	Pages []uint32
	Size  int
	Pause time.Duration
}

// Worker starts one that ends with the test.
func (c Cgroup) Worker(tb testing.TB) *Worker {
	tb.Helper()
	self, err := os.Executable()
	Must(tb, err)
	Cache(tb, self)
	w := &Worker{cmd: c.Command(tb, self)}
	// Neither a second thread nor the garbage collector should blur the cgroup's memory.
	w.cmd.Env = append(os.Environ(), workerVariable+"=1", "GOMAXPROCS=1", "GOGC=off")
	w.cmd.Stderr = os.Stderr
	requests, err := w.cmd.StdinPipe()
	Must(tb, err)
	answers, err := w.cmd.StdoutPipe()
	Must(tb, err)
	Must(tb, w.cmd.Start())
	w.requests, w.answers = gob.NewEncoder(requests), gob.NewDecoder(answers)
	tb.Cleanup(w.Stop)
	w.Name(tb, "worker")
	return w
}

// Cache reads a file into the caller's own cgroup.
func Cache(tb testing.TB, path string) {
	tb.Helper()
	f, err := os.Open(path)
	Must(tb, err)
	defer f.Close()
	_, err = io.Copy(io.Discard, f)
	Must(tb, err)
}

// Stop ends the worker before the test does.
func (w *Worker) Stop() {
	_ = w.cmd.Process.Kill()
	_ = w.cmd.Wait()
}

// PID is also the id of the thread that does the work.
func (w *Worker) PID() int { return w.cmd.Process.Pid }

func (w *Worker) do(tb testing.TB, req workerRequest) {
	tb.Helper()
	var failure string
	Must(tb, w.requests.Encode(req))
	if err := w.answers.Decode(&failure); err != nil {
		tb.Fatalf("the worker ended: %v", w.cmd.Wait())
	} else if failure != "" {
		tb.Fatal(failure)
	}
}

// Name renames the worker's thread.
func (w *Worker) Name(tb testing.TB, name string) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opName, Path: name})
}

// Read reads single pages, with no read-ahead.
func (w *Worker) Read(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.ReadAgain(tb, path, pages, 1)
}

// ReadKept reads pages with read-ahead on, through a descriptor that stays open.
func (w *Worker) ReadKept(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opReadKept, Path: path, Pages: pages})
}

// ReadInStep is Read, and waits for the engine after every few pages, so that a
// guest that stalls the portable engine's agent does not change the result.
func (w *Worker) ReadInStep(tb testing.TB, a Attachment, path string, pages []uint32) {
	tb.Helper()
	for step := range slices.Chunk(pages, 256) {
		w.Read(tb, path, step)
		a.InForce(tb)
	}
}

// ReadAgain is Read, so many times over.
func (w *Worker) ReadAgain(tb testing.TB, path string, pages []uint32, times int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opRead, Path: path, Pages: pages, Size: times})
}

// Scan reads a file from start to end, so many bytes at a time, with read-ahead.
func (w *Worker) Scan(tb testing.TB, path string, readSize int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opScan, Path: path, Size: readSize})
}

// ScanSteadily is Scan with a pause after each read.
func (w *Worker) ScanSteadily(tb testing.TB, path string, pause time.Duration) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opScan, Path: path, Size: ReadSize, Pause: pause})
}

// Pin keeps the worker on one CPU, until release. An emulator may run one for milliseconds while the agent's stands still.
func (w *Worker) Pin(tb testing.TB) (release func()) {
	tb.Helper()
	var before unix.CPUSet
	Must(tb, errors.Join(unix.SchedGetaffinity(w.PID(), &before), unix.SchedSetaffinity(w.PID(), &unix.CPUSet{1})))
	return func() { Must(tb, unix.SchedSetaffinity(w.PID(), &before)) }
}

// Append adds bytes to a file through the cache. Each page starts with its own number.
func (w *Worker) Append(tb testing.TB, path string, size int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opWrite, Path: path, Size: size})
}

// Overwrite writes single pages through the cache.
func (w *Worker) Overwrite(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opOverwrite, Path: path, Pages: pages})
}

// Touch reads pages through a mapping, with no read-ahead. The mapping stays until Unmap.
func (w *Worker) Touch(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opTouch, Path: path, Pages: pages})
}

// TouchAdvised is Touch, but the mapping keeps MADV_RANDOM.
func (w *Worker) TouchAdvised(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opTouchAdvised, Path: path, Pages: pages})
}

// TouchAround is Touch with the kernel's usual read-around.
func (w *Worker) TouchAround(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opTouchAround, Path: path, Pages: pages})
}

// MapSparsely leaves only the last of every so many pages of a file mapped.
func (w *Worker) MapSparsely(tb testing.TB, path string, every int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opMapSparsely, Path: path, Size: every})
}

// Execute is Touch through an executable mapping.
func (w *Worker) Execute(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opExecute, Path: path, Pages: pages})
}

// Lock is Touch, and locks the whole file into memory.
func (w *Worker) Lock(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.Touch(tb, path, pages)
	w.do(tb, workerRequest{Op: opLock, Path: path})
}

// Scribble maps a file privately, and marks its own copy of each page. It fails if a page has lost the mark of an earlier call.
func (w *Worker) Scribble(tb testing.TB, path string, pages []uint32) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opScribble, Path: path, Pages: pages})
}

// Unmap ends the mapping of a file.
func (w *Worker) Unmap(tb testing.TB, path string) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opUnmap, Path: path})
}

// Migrate moves the pages of a file that the worker has touched to a NUMA node.
func (w *Worker) Migrate(tb testing.TB, path string, node int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opMigrate, Path: path, Size: node})
}

// Allocate takes anonymous memory, for good.
func (w *Worker) Allocate(tb testing.TB, size int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opAllocate, Size: size})
}

// Pages returns the numbers from first up to, but without, end.
func Pages(first, end int) []uint32 {
	pages := make([]uint32, 0, end-first)
	for page := first; page < end; page++ {
		pages = append(pages, uint32(page))
	}
	return pages
}

// Advise gives madvise all that Allocate has taken.
func (w *Worker) Advise(tb testing.TB, advice int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opAdvise, Size: advice})
}

// ScanAsking is Scan, and has always asked for so many bytes ahead, with FADV_WILLNEED.
func (w *Worker) ScanAsking(tb testing.TB, path string, ahead int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opScanAsking, Path: path, Size: ahead})
}

// Update is Read, and writes one page in so many back.
func (w *Worker) Update(tb testing.TB, path string, pages []uint32, oneIn int) {
	tb.Helper()
	w.do(tb, workerRequest{Op: opUpdate, Path: path, Pages: pages, Size: oneIn})
}

// KeepScanning scans a file about twice a second, until stop.
func (w *Worker) KeepScanning(tb testing.TB, path string) (stop func()) {
	ctx, cancel := context.WithCancel(tb.Context())
	var scanning sync.WaitGroup
	scanning.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(500 * time.Millisecond) {
			w.Scan(tb, path, ReadSize)
		}
	})
	return func() { cancel(); scanning.Wait() }
}
