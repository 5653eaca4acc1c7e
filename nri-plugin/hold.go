package nriplugin

import (
	"context"
	"os"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"github.com/sirupsen/logrus"
)

// maxPatience is half of NRI's default time limit for a request.
const maxPatience = time.Second

// beforeStart has work done before the container whose first process is pid
// runs. That process is still the OCI runtime's, and waits for the start. If work
// would outlast the request, the process is stopped and the request answered;
// it is continued when work succeeds, and killed when work fails.
func (p *plugin) beforeStart(ctx context.Context, pid int, log logrus.FieldLogger, work func() error) error {
	patience := maxPatience
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/2)
	}
	done := make(chan error, 1)
	p.background.Go(func() { done <- work() })
	select {
	case err := <-done:
		return err
	case <-time.After(patience):
	}

	process := unstarted(pid)
	if process == nil || process.Signal(syscall.SIGSTOP) != nil {
		log.Warn("starting ahead of its policy: the container cannot be held")
		return nil
	}
	log.Info("holding the container until its policy is attached")
	p.background.Go(func() {
		defer func() { _ = process.Release() }()
		signal := syscall.SIGCONT
		if <-done != nil {
			signal = syscall.SIGKILL
		}
		_ = process.Signal(signal) // It may have been killed meanwhile.
	})
	return nil
}

// unstarted returns a handle on the process if it has not run a program since
// the OCI runtime forked it, so that no workload ever gets a signal.
func unstarted(pid int) *os.Process {
	const forkedWithoutExec = 0x40 // PF_FORKNOEXEC
	if pid <= 0 {
		return nil
	}
	// The handle is a pidfd. Taken first, it cannot come to mean another process.
	process, err := os.FindProcess(pid)
	if err != nil {
		return nil
	}
	if proc, err := procfs.NewProc(pid); err == nil {
		if stat, err := proc.Stat(); err == nil && stat.Flags&forkedWithoutExec != 0 {
			return process
		}
	}
	_ = process.Release()
	return nil
}

// resume continues a container that a plugin was holding when it was killed.
func resume(id string, pid int) {
	process := unstarted(pid)
	if process == nil {
		return
	}
	if _, err := findCgroup(id, pid); err == nil {
		_ = process.Signal(syscall.SIGCONT) // As in beforeStart.
	}
	_ = process.Release()
}
