package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/test/lab/installed"
)

const mglruSwitch = "/sys/kernel/mm/lru_gen/enabled"

// Host is the machine that the containers run on. A run empties its page cache and switches its MGLRU.
type Host struct {
	// Dir holds a prepared workload, and Workload is the path of that program.
	Dir, Workload string
	// Trees are copied to make the data of a search.
	Trees   []string
	Repeats int
	// Profile logs where the CPU time of each measured phase goes, and leaves out all baselines but MGLRU.
	Profile bool

	runtime, cachebpf string
	engines           []string
}

func (h *Host) inspect() (err error) {
	if os.Geteuid() != 0 {
		return errors.New("the benchmark starts containers, which needs root")
	}
	if h.runtime, err = exec.LookPath("crun"); err != nil {
		if h.runtime, err = exec.LookPath("runc"); err != nil {
			return errors.New("the benchmark needs crun or runc")
		}
	}
	if h.cachebpf, err = exec.LookPath("cachebpf"); err != nil {
		return err
	}
	if _, err := os.Stat(config.Path); err == nil {
		return fmt.Errorf("the benchmark writes %s to choose the engine: move yours away for the run", config.Path)
	}
	if _, err := os.Stat(mglruSwitch); err != nil {
		return errors.New("the benchmark compares with MGLRU, which needs a kernel with CONFIG_LRU_GEN")
	}
	h.engines = []string{engine.Portable}
	if kernel.Probe() == nil {
		h.engines = []string{engine.Kernel, engine.Portable}
	}
	return os.WriteFile("/sys/fs/cgroup/cgroup.subtree_control", []byte("+memory +io"), 0)
}

// undo holds what puts the host back as it was.
type undo []func() error

func (u *undo) add(step func() error) { *u = append(*u, step) }

func (u *undo) run() (err error) {
	for ; len(*u) > 0; *u = (*u)[:len(*u)-1] {
		err = errors.Join(err, (*u)[len(*u)-1]())
	}
	return err
}

// set writes to one of the kernel's settings.
func (u *undo) set(path, value string) error {
	before, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	u.add(func() error { return os.WriteFile(path, before, 0) })
	return os.WriteFile(path, []byte(value), 0)
}

// setReadAhead gives the disk of a directory a window, unless that is 0.
func setReadAhead(dir string, kib int, back *undo) error {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil || kib == 0 {
		return err
	}
	device := fmt.Sprintf("/sys/dev/block/%d:%d/", unix.Major(stat.Dev), unix.Minor(stat.Dev))
	if _, err := os.Stat(device + "partition"); err == nil {
		device += "../"
	}
	return back.set(device+"queue/read_ahead_kb", fmt.Sprint(kib))
}

// apply readies the kernel and the engine for a setting.
func (h *Host) apply(ctx context.Context, s Setting, back *undo) error {
	if err := back.set(mglruSwitch, map[bool]string{true: "n", false: "y"}[s.Classic]); err != nil || s.Engine == "" {
		return err
	}
	back.add(func() error { return os.RemoveAll(config.Path) })
	if err := errors.Join(os.MkdirAll(filepath.Dir(config.Path), 0o755), os.WriteFile(config.Path, []byte("engine = '"+s.Engine+"'\n"), 0o644)); err != nil {
		return err
	}
	if api.Probe() == nil {
		return nil
	}
	return h.background(ctx, back, func() bool { return api.Probe() == nil }, "agent")
}

// background runs a command of cachebpf until back is run, and returns once it is ready.
func (h *Host) background(ctx context.Context, back *undo, ready func() bool, args ...string) error {
	var output strings.Builder
	cmd := exec.Command(h.cachebpf, args...)
	cmd.Stderr = &output
	dir := "/sys/fs/cgroup/cachebpf-bench-" + args[0]
	if err := installed.StartAgent(cmd, dir); err != nil {
		return err
	}
	back.add(func() error { return os.RemoveAll(dir) })
	back.add(func() error {
		if err := errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()); err != nil {
			return fmt.Errorf("%s: %w: %s", cmd, err, &output)
		}
		return nil
	})
	for deadline := time.Now().Add(time.Minute); !ready(); time.Sleep(50 * time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("%s did not get ready", cmd)
		}
	}
	return nil
}

// coldCache leaves only the programs cached, so that the limits are for the data.
func (h *Host) coldCache(commands, programs []string) error {
	unix.Sync()
	if err := os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0); err != nil {
		return err
	}
	files := append([]string{h.Workload}, programs...)
	for _, name := range commands {
		program, err := exec.LookPath(name)
		if err != nil {
			return fmt.Errorf("this workload needs %s: %w", name, err)
		}
		libraries, _ := exec.Command("ldd", program).Output() // It fails on a static program.
		files = append(append(files, program), regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1)...)
	}
	for _, path := range files {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, f)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	return nil
}
