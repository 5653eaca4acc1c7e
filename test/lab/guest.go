package lab

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// Guest describes one boot.
type Guest struct {
	job.Job
	Kernel job.Kernel
	// Timeout starts once the guest has a slot.
	Timeout time.Duration
	// NUMA gives each of the two vCPUs a node of its own.
	NUMA bool
	// ICount leaves one vCPU, whose clock counts instructions.
	ICount bool
	// DiskDelay, unless 0, adds job.TimedDisk with so long for each request, and the memory that it lives in.
	DiskDelay time.Duration
	// Tools are names for Lab.Tool. They are copied to job.Tools.
	Tools []string
	// Copy maps paths under job.Disk to the host's files or directories.
	Copy map[string]string

	// keptDisk is a root disk whose changes are kept.
	keptDisk string
}

// Run boots a guest, and copies the output of its job to out. It fails if the
// job fails, the time runs out or the kernel reports a fault.
func (l *Lab) Run(ctx context.Context, g Guest, out io.Writer) error {
	const attempts = 3
	start, env := time.Now(), g.Env
	for attempt := 1; ; attempt++ {
		var output bytes.Buffer
		err := l.runOnce(ctx, g, io.MultiWriter(out, &output))
		// A second try must not hide a test that has failed.
		if attempt == attempts || !errors.Is(err, errEmulator) || failedTest.Match(output.Bytes()) {
			return err
		}
		log.Printf("%v, which is no fault of the guest's: starting it again", errEmulator)
		g.Command = withoutPassed(g.Command, output.Bytes())
		g.Env = slices.Concat(env, []string{fmt.Sprint(job.SpentVariable, "=", time.Since(start))})
	}
}

func (l *Lab) runOnce(ctx context.Context, g Guest, out io.Writer) error {
	m, err := l.machine(ctx, g)
	if err != nil {
		return err
	}
	if m.dir, err = l.tempDir("guest"); err != nil {
		return err
	}
	defer os.RemoveAll(m.dir)
	if err := l.makeDisks(ctx, g, m.dir); err != nil {
		return err
	}
	slot, err := l.takeSlot(ctx)
	if err != nil {
		return err
	}
	defer slot.Close()
	return m.run(ctx, out)
}

// machine gathers the cached parts of a guest.
func (l *Lab) machine(ctx context.Context, g Guest) (*machine, error) {
	if err := checkKernel(g.Kernel); err != nil {
		return nil, err
	}
	if kinds := []job.Kind{job.Bare, job.Full, job.Clean}; !slices.Contains(kinds, g.Kind) {
		return nil, fmt.Errorf("unknown kind of guest %q: choose from %s", g.Kind, kinds)
	}
	if err := l.Install(ctx, "vm"); err != nil {
		return nil, err
	}
	base, err := l.baseImage(ctx)
	if err != nil {
		return nil, err
	}
	m := &machine{Guest: g, initramfs: filepath.Join(base, "initramfs"), root: g.keptDisk}
	if m.qemu, err = l.emulator(ctx); err != nil {
		return nil, err
	}
	if m.root == "" {
		if m.root, err = l.rootDisk(ctx, base, g.Kind); err != nil {
			return nil, err
		}
	}
	if g.Tree {
		if m.tree, err = l.treeDisk(ctx); err != nil {
			return nil, err
		}
	}
	m.kernel, err = l.kernelImage(ctx, base, g.Kernel)
	return m, err
}

// makeDisks writes the disks that last for one boot into dir. They are sparse.
func (l *Lab) makeDisks(ctx context.Context, g Guest, dir string) error {
	stage := filepath.Join(dir, "stage")
	defer os.RemoveAll(stage)
	if err := l.stage(ctx, g, stage); err != nil {
		return err
	}
	const ext4 = "mke2fs -q -t ext4 -E assume_storage_prezeroed=1 "
	cmd := command(ctx, "sh", "-ec", ext4+"-d stage job.img 6G;"+ext4+"data.img 6G; truncate -s 2G spare1.img spare2.img")
	cmd.Dir = dir
	return run(cmd)
}

// stage fills dir with what the guest sees in job.Disk.
func (l *Lab) stage(ctx context.Context, g Guest, dir string) error {
	host := func(path string) string { return filepath.Join(dir, strings.TrimPrefix(path, job.Disk)) }
	if err := l.copyCheckout(ctx, host(job.Repo)); err != nil {
		return err
	}
	if err := l.copyPrograms(ctx, "./test/lab/cmd/labinit", host(job.Tools)); err != nil {
		return err
	}
	if g.Kind != job.Clean {
		if err := l.copyPrograms(ctx, "./cmd/...", host(job.Product)); err != nil {
			return err
		}
	}
	for _, name := range g.Tools {
		tool, err := l.Tool(ctx, name)
		if err != nil {
			return err
		}
		// A tool of one program goes on the PATH; others keep their directory.
		if len(tools[name].packages) == 1 {
			tool = filepath.Join(tool, name)
		}
		if err := copyPath(ctx, tool, host(job.Tools+"/"+name)); err != nil {
			return err
		}
	}
	for to, from := range g.Copy {
		if err := copyPath(ctx, from, host(to)); err != nil {
			return err
		}
	}
	g.Env = append(slices.Clip(g.Env), job.KernelVariable+"="+string(g.Kernel))
	data, err := json.Marshal(g.Job)
	if err != nil {
		return err
	}
	return os.WriteFile(host(job.File), data, 0o644)
}

// copyCheckout copies all but the history and what was built.
func (l *Lab) copyCheckout(ctx context.Context, to string) error {
	entries, err := os.ReadDir(l.repo)
	if err != nil {
		return err
	}
	args := []string{"-R", "-t", to}
	for _, entry := range entries {
		if !slices.Contains([]string{".git", "bin", "dist"}, entry.Name()) {
			args = append(args, l.path(entry.Name()))
		}
	}
	if err := os.MkdirAll(to, 0o755); err != nil {
		return err
	}
	return run(command(ctx, "cp", args...))
}

// copyPrograms builds the commands that match a pattern. They stay in the
// checkout's bin/, which saves linking them again for the next guest.
func (l *Lab) copyPrograms(ctx context.Context, pattern, to string) error {
	key, err := l.hash(nil, l.repo, pattern)
	if err != nil {
		return err
	}
	lock, err := l.lock(ctx, "go-build-"+key)
	if err != nil {
		return err
	}
	defer lock.Close()
	bin := l.path("bin/guest", key)
	if err := run(l.goCommand(ctx, ".", "build", "-ldflags=-s -w", "-o", bin+"/", pattern)); err != nil {
		return err
	}
	return copyPath(ctx, bin, to)
}

func copyPath(ctx context.Context, from, to string) error {
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return err
	}
	// Read-only directories could not be removed afterwards.
	return run(command(ctx, "cp", "-RHT", "--", from, to), command(ctx, "chmod", "-R", "u+w", to))
}
