package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

const linuxTarball = "/usr/src/linux-source-6.12.tar.xz"

// StockKernels are Debian's own, newest first.
var StockKernels = []job.Kernel{job.StockLatest, job.Stock618, job.Stock, job.Stock61}

// configs are merged over tinyconfig for each kernel that the lab builds.
var configs = map[job.Kernel][]string{
	job.Patched: {"kernel/lab.config"},
	job.Debug:   {"kernel/lab.config", "kernel/debug.config"},
}

func checkKernel(kernel job.Kernel) error {
	if all := append(slices.Clip(StockKernels), job.Patched, job.Debug); !slices.Contains(all, kernel) {
		return fmt.Errorf("unknown kernel %q: choose from %s", kernel, all)
	}
	return nil
}

// kernelImage returns the file to boot for a kernel.
func (l *Lab) kernelImage(ctx context.Context, base string, kernel job.Kernel) (string, error) {
	if configs[kernel] != nil {
		return l.BuildKernel(ctx, kernel)
	}
	return filepath.Join(base, string(kernel)), nil
}

// BuildKernel returns the image of Linux with this checkout's kernel/ applied.
// Every checkout builds in the same tree, so only what differs is compiled.
func (l *Lab) BuildKernel(ctx context.Context, kernel job.Kernel) (string, error) {
	if err := l.Install(ctx, "source", "kernel"); err != nil {
		return "", err
	}
	version, err := sourceVersion()
	if err != nil {
		return "", err
	}
	dir, err := l.get(ctx, artifact{
		name:  "kernel",
		doing: fmt.Sprintf("building the %s kernel (the first time, 15 minutes or more on two cores)", kernel),
		files: []string{"kernel"},
		facts: []string{version, string(kernel)},
		build: func(dir string) error {
			return l.withSource(ctx, func(src string) error {
				out := filepath.Join(filepath.Dir(src), string(kernel))
				if err := l.configure(ctx, src, out, configs[kernel]); err != nil {
					return err
				}
				return run(kbuild(ctx, src, out, "bzImage"),
					command(ctx, "cp", filepath.Join(out, "arch/x86/boot/bzImage"), dir))
			})
		},
	})
	return filepath.Join(dir, "bzImage"), err
}

// sourceVersion changes when Debian's source package does.
func sourceVersion() (string, error) {
	info, err := os.Stat(linuxTarball)
	if err != nil {
		return "", err
	}
	return fmt.Sprint(info.Size(), "-", info.ModTime().Unix()), nil
}

// withSource calls use with the Linux source, patched for this checkout and locked.
func (l *Lab) withSource(ctx context.Context, use func(src string) error) error {
	version, err := sourceVersion()
	if err != nil {
		return err
	}
	lock, err := l.lock(ctx, "linux-source")
	if err != nil {
		return err
	}
	defer lock.Close()
	linux := filepath.Join(l.cache, "linux")
	src := filepath.Join(linux, "src")
	err = unlessStamped(filepath.Join(linux, "version"), version, func() error {
		// The objects go too: they are newer than any file in the archive.
		if err := errors.Join(os.RemoveAll(linux), os.MkdirAll(src, 0o755)); err != nil {
			return err
		}
		return run(command(ctx, "tar", "-C", src, "--strip-components=1", "-xf", linuxTarball))
	})
	if err != nil {
		return err
	}
	if err := run(command(ctx, l.path("kernel/apply.sh"), src)); err != nil {
		return err
	}
	return use(src)
}

// configure gives out a config made of the checkout's fragments.
func (l *Lab) configure(ctx context.Context, src, out string, fragments []string) error {
	key, err := l.hash(append(slices.Clip(fragments), "kernel/cachebpf.config"))
	if err != nil {
		return err
	}
	return unlessStamped(out+".config-hash", key, func() error {
		if err := run(kbuild(ctx, src, out, "tinyconfig")); err != nil {
			return err
		}
		paths := []string{filepath.Join(out, ".config")}
		for _, fragment := range fragments {
			paths = append(paths, l.path(fragment))
		}
		return l.mergeConfig(ctx, src, out, paths...)
	})
}

// mergeConfig makes out's config of the given ones, with cachebpf on.
func (l *Lab) mergeConfig(ctx context.Context, src, out string, configs ...string) error {
	args := append(append([]string{"-m", "-O", out}, configs...), l.path("kernel/cachebpf.config"))
	merge := command(ctx, filepath.Join(src, "scripts/kconfig/merge_config.sh"), args...)
	merge.Dir = out
	if err := run(merge, kbuild(ctx, src, out, "olddefconfig")); err != nil {
		return err
	}
	state, err := output(command(ctx, filepath.Join(src, "scripts/config"),
		"--file", filepath.Join(out, ".config"), "--state", "CACHEBPF"))
	if err == nil && state != "y" {
		err = errors.New("the config lacks an option that CONFIG_CACHEBPF depends on: turn on MEMCG, BPF_SYSCALL, BPF_JIT and DEBUG_INFO_BTF")
	}
	return err
}

func kbuild(ctx context.Context, src, out string, args ...string) *exec.Cmd {
	cmd := command(ctx, "make", append([]string{"O=" + out, fmt.Sprint("-j", runtime.NumCPU())}, args...)...)
	cmd.Dir = src
	return cmd
}
