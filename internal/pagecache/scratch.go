package pagecache

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/dirlock"
)

const (
	// scratchDir has a fixed name, so that what a killed self-test leaves is the next one's.
	scratchDir = cgroup.Root + "/cachebpf-self-test"
	// readerName is the name under which this program starts itself, to read in the scratch cgroup.
	readerName = "cachebpf-self-test"
	// patience bounds the wait for another process's self-test.
	patience = 30 * time.Second
)

// A page is charged to the process that reads it, so a self-test needs one of
// its own. This makes any program that has the package able to be that process.
func init() {
	if len(os.Args) != 1 || os.Args[0] != readerName {
		return
	}
	// It says that it has started, and waits until it has been moved.
	_ = os.Stdout.Close()
	_, err := io.ReadFull(os.Stdin, make([]byte, 1))
	if err == nil {
		_, err = os.NewFile(3, "specimen").ReadAt(make([]byte, SpecimenPages*pageSize), 0)
	}
	if err != nil {
		os.Exit(1)
	}
	os.Exit(0)
}

// Scratch is an empty cgroup for a self-test. The host has one at a time.
type Scratch struct {
	Dir  string
	ID   uint64
	lock *os.File
}

// NewScratch makes the scratch cgroup. Its error wraps ErrUntested.
func NewScratch() (*Scratch, error) {
	lock, err := dirlock.Make(scratchDir, false)
	for deadline := time.Now().Add(patience); errors.Is(err, dirlock.ErrBusy) && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
		lock, err = dirlock.Make(scratchDir, false)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUntested, err)
	}
	s := &Scratch{Dir: scratchDir, lock: lock}
	if err = cgroup.CheckMemory(s.Dir); err == nil {
		s.ID, err = cgroup.ID(s.Dir)
	}
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("%w: %w", ErrUntested, err)
	}
	return s, nil
}

// Reclaim has the kernel evict all that it can of the cgroup's memory.
func (s *Scratch) Reclaim() error {
	high := filepath.Join(s.Dir, "memory.high")
	return errors.Join(os.WriteFile(high, []byte("0"), 0), os.WriteFile(high, []byte("max"), 0))
}

// Close removes the cgroup. If that fails, the next self-test does it.
func (s *Scratch) Close() {
	_ = s.Reclaim() // Cached pages would keep it alive.
	_ = os.Remove(s.Dir)
	_ = s.lock.Close()
}

// Read has a process in the cgroup read the specimen. Its error wraps ErrUntested.
func (s *Scratch) Read(specimen *Specimen) error {
	if err := s.read(specimen); err != nil {
		return fmt.Errorf("%w: read in %s: %w", ErrUntested, s.Dir, err)
	}
	return nil
}

func (s *Scratch) read(specimen *Specimen) error {
	reader := &exec.Cmd{Path: "/proc/self/exe", Args: []string{readerName}, ExtraFiles: []*os.File{specimen.file}}
	proceed, inErr := reader.StdinPipe()
	started, outErr := reader.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return err
	}
	if err := reader.Start(); err != nil {
		return err
	}
	// It joins the cgroup only once it runs, so that its program is not charged there.
	_, err := io.ReadAll(started)
	if err == nil {
		err = os.WriteFile(filepath.Join(s.Dir, "cgroup.procs"), []byte(strconv.Itoa(reader.Process.Pid)), 0)
	}
	if err == nil {
		_, err = proceed.Write([]byte{0})
	}
	_ = proceed.Close()
	return errors.Join(err, reader.Wait())
}
