// Package lab builds kernels and disks, and runs jobs in QEMU guests that have
// no network. docs/lab.md describes it.
package lab

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Lab works on one checkout, with a cache that all checkouts share.
type Lab struct {
	repo  string
	cache string
}

// New returns the lab of the checkout that holds the working directory.
func New(ctx context.Context) (*Lab, error) {
	goMod, err := output(command(ctx, "go", "env", "GOMOD"))
	if err != nil {
		return nil, err
	}
	cache := os.Getenv("CACHEBPF_CACHE")
	if cache == "" {
		if cache, err = os.UserCacheDir(); err != nil {
			return nil, err
		}
		cache = filepath.Join(cache, "cachebpf")
	}
	if cache, err = filepath.Abs(cache); err != nil {
		return nil, err
	}
	for _, dir := range []string{"locks", "tmp"} {
		if err := os.MkdirAll(filepath.Join(cache, dir), 0o755); err != nil {
			return nil, err
		}
	}
	return &Lab{repo: filepath.Dir(goMod), cache: cache}, nil
}

// path locates a file of the checkout.
func (l *Lab) path(elem ...string) string {
	return filepath.Join(l.repo, filepath.Join(elem...))
}

// tempDir is beside the cache, since /tmp may be too small for a disk.
func (l *Lab) tempDir(name string) (string, error) {
	return os.MkdirTemp(filepath.Join(l.cache, "tmp"), name+"-")
}

// command returns a command that gets the chance to clean up when ctx ends.
func command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 30 * time.Second
	return cmd
}

// rootCommand is command, through sudo unless this process is root.
func rootCommand(ctx context.Context, name string, args ...string) *exec.Cmd {
	if os.Geteuid() == 0 {
		return command(ctx, name, args...)
	}
	return command(ctx, "sudo", append([]string{name}, args...)...)
}

// run runs the commands in turn. Their output shows only in an error.
func run(cmds ...*exec.Cmd) error {
	for _, cmd := range cmds {
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", cmd, err, lastLines(out, 60))
		}
	}
	return nil
}

// output runs a command and returns what it printed, trimmed.
func output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, lastLines(stderr.Bytes(), 60))
	}
	return strings.TrimSpace(string(out)), nil
}

func lastLines(text []byte, n int) []byte {
	lines := bytes.Split(bytes.TrimSpace(text), []byte("\n"))
	return bytes.Join(lines[max(0, len(lines)-n):], []byte("\n"))
}

// progress announces a long step, and shows that it is alive until done is called.
func progress(what string) (done func()) {
	log.Print(what)
	start, stop := time.Now(), make(chan struct{})
	go func() {
		for tick := time.Tick(30 * time.Second); ; {
			select {
			case <-tick:
				log.Printf("%s (%s)", what, time.Since(start).Round(time.Second))
			case <-stop:
				return
			}
		}
	}()
	return func() { close(stop) }
}
