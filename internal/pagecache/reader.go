package pagecache

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// readerName is the name under which this program starts itself as a reader.
	readerName = "cachebpf-self-test"
	// The ways in which a reader gets its specimen
	makeFile, findFile = "make", "find"
	// diskPatience is the wait for each of a reader's steps.
	diskPatience = 3 * time.Second
	// startPatience is the wait for it to run at all.
	startPatience = 30 * time.Second
)

var errHung = errors.New("its disk does not answer")

// A reader is the process that does all of a self-test's work that can reach a disk. A page is charged
// to the process that reads it. And a disk that hangs keeps a process from ending, even if it is killed.
type reader struct {
	cmd      *exec.Cmd
	commands io.WriteCloser
	answers  *os.File
	hung     bool
}

// This makes any program that has the package able to be a reader.
func init() {
	if len(os.Args) == 2 && os.Args[0] == readerName {
		serveAsReader(os.Args[1])
		os.Exit(0)
	}
}

// serveAsReader answers with a number for each step, and ends at the first that fails.
func serveAsReader(how string) {
	const dir = "/proc/self/fd/3/"
	fmt.Println(0)
	get := findSpecimen
	if how == makeFile {
		get = makeSpecimen
	}
	file := get(dir)
	if file == nil {
		return
	}
	defer file.Close()
	// A failed test may leave pages behind, and the next could not use this file.
	defer func() { _ = unix.Fadvise(int(file.Fd()), 0, int64(SpecimenPages*page.Size), unix.FADV_DONTNEED) }()
	fmt.Println(file.Fd())
	for command := make([]byte, 1); ; fmt.Println(0) {
		if _, err := os.Stdin.Read(command); err != nil {
			return
		}
		if _, err := file.ReadAt(make([]byte, SpecimenPages*page.Size), 0); err != nil {
			return
		}
	}
}

// startReader returns once the reader runs, so that its program is charged to the caller's cgroup.
func startReader(dir *os.File, how string) (_ *reader, err error) {
	r := &reader{cmd: &exec.Cmd{Path: "/proc/self/exe", Args: []string{readerName, how}, ExtraFiles: []*os.File{dir}}}
	answers, theirs, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	r.answers, r.cmd.Stdout = answers, theirs
	if r.commands, err = r.cmd.StdinPipe(); err == nil {
		err = r.cmd.Start()
	}
	if _ = theirs.Close(); err != nil {
		return nil, errors.Join(err, answers.Close())
	}
	if _, err := r.answer(startPatience); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *reader) answer(patience time.Duration) (number int, err error) {
	if err = r.answers.SetReadDeadline(time.Now().Add(patience)); err == nil {
		_, err = fmt.Fscanln(r.answers, &number)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		r.hung, err = true, errHung
	}
	return number, err
}

func (r *reader) read() error {
	_, err := r.commands.Write([]byte{0})
	if err == nil {
		_, err = r.answer(diskPatience)
	}
	return err
}

// close leaves a reader that hangs to end when it can.
func (r *reader) close() {
	ended := make(chan struct{})
	_ = r.commands.Close()
	go func() {
		defer close(ended)
		_, _ = r.cmd.Wait(), r.answers.Close() // A failure has shown in its answers.
	}()
	if !r.hung {
		select {
		case <-ended:
		case <-time.After(diskPatience):
		}
	}
}
