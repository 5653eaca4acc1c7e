//go:build vm

package harm

import (
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// The file system stays alive through a second mount, so its pages go on being dropped while the first comes and goes.
func TestUnmountsNeverFail(t *testing.T) {
	dir := guest.FileSystem(t, "ext4")
	file, b := guest.NewFile(t, dir, tooBig), newBox(t, guest.NewCgroup(t, limit), "fifo")
	second := guest.Mount(t, job.SpareDisk1)
	stop, failures, tries := make(chan struct{}), make(chan error, 1), 0
	go func() {
		var err error
		for ; err == nil; tries++ {
			select {
			case <-stop:
				failures <- nil
				return
			default:
				if err = unix.Unmount(dir, 0); err == nil {
					err = unix.Mount(job.SpareDisk1, dir, "ext4", 0, "")
				}
			}
		}
		failures <- err
	}()
	for range 6 {
		b.Scan(t, filepath.Join(second, filepath.Base(file)), guest.ReadSize)
	}
	close(stop)
	err, s := <-failures, b.InForce(t)
	t.Logf("%d unmounts; %+v", tries, s)
	if err != nil || tries < 10 || s.Evictions == 0 {
		t.Errorf("got %v", err)
	}
}

func TestAWatchSeesNoOpenOfTheAgents(t *testing.T) {
	for _, watched := range []string{"file", "directory"} {
		t.Run(watched, func(t *testing.T) {
			dir, b := guest.Dir(t), newBox(t, guest.NewCgroup(t, limit), "fifo")
			file := guest.NewFile(t, dir, 2*tooBig)
			watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
			must(t, err)
			defer unix.Close(watch)
			// Closes too, or the kernel would merge the opens into one event.
			_, err = unix.InotifyAddWatch(watch, map[string]string{"file": file, "directory": dir}[watched], unix.IN_OPEN|unix.IN_CLOSE)
			must(t, err)
			b.Scan(t, file, guest.ReadSize)
			s := b.InForce(t)

			events, eventSize := make([]byte, 1<<16), unix.SizeofInotifyEvent
			n, err := unix.Read(watch, events)
			must(t, err)
			if watched == "directory" {
				eventSize *= 2 // with the file's name
			}
			if n != 2*eventSize {
				t.Errorf("one open and its close gave %d events", n/eventSize)
			}
			if says := strings.Contains(s.Reason, "inotify"); says != (guest.Engine() == engine.Portable) {
				t.Errorf("got %+v", s)
			}
		})
	}
}
