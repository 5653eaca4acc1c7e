package main

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// boot does the work of process 1, and returns only on failure.
func boot(kind job.Kind) error {
	if kind != job.Bare {
		return unix.Exec("/sbin/init", []string{"/sbin/init"}, os.Environ())
	}
	if err := mountSystem(); err != nil {
		return err
	}
	runner, err := os.StartProcess(os.Args[0], os.Args[:1], &os.ProcAttr{
		Files: []*os.File{os.Stdin, os.Stdout, os.Stderr},
	})
	if err != nil {
		return err
	}
	for { // reap orphans
		if pid, _ := unix.Wait4(-1, nil, 0, nil); pid == runner.Pid {
			return errors.New("the job's runner died")
		}
	}
}

// mountSystem gives a bare guest what systemd gives the others.
func mountSystem() error {
	for _, m := range []struct{ fs, dir, options string }{
		{"proc", "/proc", ""},
		{"sysfs", "/sys", ""},
		{"cgroup2", "/sys/fs/cgroup", "nsdelegate,memory_recursiveprot"},
		{"bpf", "/sys/fs/bpf", "mode=700"},
		{"debugfs", "/sys/kernel/debug", ""},
		{"tracefs", "/sys/kernel/tracing", ""},
		{"tmpfs", "/run", "mode=755"},
		{"tmpfs", "/dev/shm", ""},
		{"devpts", "/dev/pts", ""},
	} {
		if err := mount(m.fs, m.dir, m.fs, 0, m.options); err != nil {
			return err
		}
	}
	for link, target := range map[string]string{"fd": "", "stdin": "0", "stdout": "1", "stderr": "2"} {
		if err := os.Symlink("/proc/self/fd/"+target, "/dev/"+link); err != nil {
			return err
		}
	}
	return os.WriteFile("/sys/fs/cgroup/cgroup.subtree_control", []byte("+memory +io +cpuset +pids"), 0)
}

func mount(source, dir, fs string, flags uintptr, options string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	if err := unix.Mount(source, dir, fs, flags, options); err != nil {
		return fmt.Errorf("mount %s: %w", dir, err)
	}
	return nil
}
