package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// setUp brings the guest to the state that the job expects.
func setUp(j job.Job) error {
	path := "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:" + job.Tools
	if j.Kind == job.Bare {
		path += ":" + job.Product
	}
	// The job gets a login's environment, not a systemd unit's.
	os.Clearenv()
	for _, variable := range append([]string{"HOME=/root", "USER=root", "LANG=C.UTF-8", "PATH=" + path}, j.Env...) {
		name, value, _ := strings.Cut(variable, "=")
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	if j.Tree {
		if err := mount(job.TreeDisk, job.Tree, "ext4", unix.MS_RDONLY, ""); err != nil {
			return err
		}
	}
	if j.Kind == job.Full {
		if err := install(); err != nil {
			return err
		}
	}
	if len(j.Services) > 0 {
		return quietly("systemctl", append([]string{"start"}, j.Services...)...)
	}
	return nil
}

// install installs cachebpf as a user does. No runtime has started yet, so
// none needs a reload.
func install() error {
	programs, _ := filepath.Glob(job.Product + "/*")
	if err := quietly("install", append([]string{"-t", "/usr/local/bin"}, programs...)...); err != nil {
		return err
	}
	return quietly("cachebpf", "install")
}

// quietly runs a command, whose output shows only if it fails.
func quietly(name string, args ...string) error {
	cmd := exec.Command(name, args...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}
