package lab

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

const imageDir = "test/lab/image/"

// emulator returns the program that runs QEMU.
func (l *Lab) emulator(ctx context.Context) (string, error) {
	dir, err := l.get(ctx, artifact{
		name:  "qemu",
		doing: "unpacking QEMU",
		files: []string{imageDir + "qemu.sh", imageDir + "mirror.sh"},
		build: func(dir string) error { return run(rootCommand(ctx, l.path(imageDir, "qemu.sh"), dir)) },
	})
	return filepath.Join(dir, "qemu"), err
}

// baseImage returns a directory with root.img, initramfs and the stock kernels.
func (l *Lab) baseImage(ctx context.Context) (string, error) {
	debian, err := l.get(ctx, artifact{
		name:  "debian",
		doing: "installing Debian for the guests",
		files: []string{imageDir + "debian.sh", imageDir + "kernels.sh"},
		build: func(dir string) error {
			return run(rootCommand(ctx, l.path(imageDir, "debian.sh"), dir))
		},
	})
	if err != nil {
		return "", err
	}
	return l.get(ctx, artifact{
		name:  "base",
		doing: "making the guests' disk",
		files: []string{imageDir + "root.sh", imageDir + "initramfs-init.sh", imageDir + "files"},
		facts: []string{filepath.Base(debian)},
		build: func(dir string) error {
			return run(rootCommand(ctx, l.path(imageDir, "root.sh"), debian, dir))
		},
	})
}

// rootDisk returns the root disk for a kind of guest. Loading the container
// images is slow under emulation, so one boot does it for all later ones.
func (l *Lab) rootDisk(ctx context.Context, base string, kind job.Kind) (string, error) {
	if kind == job.Bare {
		return filepath.Join(base, "root.img"), nil
	}
	dir, err := l.get(ctx, artifact{
		name:  "provisioned",
		doing: "loading the container images in a guest",
		files: []string{imageDir + "provision.sh"},
		facts: []string{filepath.Base(base)},
		build: func(dir string) error {
			disk := filepath.Join(dir, "root.img")
			if err := run(command(ctx, "cp", "--sparse=always", filepath.Join(base, "root.img"), disk)); err != nil {
				return err
			}
			return l.Run(ctx, Guest{
				Job:      job.Job{Kind: job.Clean, Command: []string{job.Repo + "/" + imageDir + "provision.sh"}},
				Kernel:   job.Stock,
				Timeout:  20 * time.Minute,
				keptDisk: disk,
			}, os.Stderr)
		},
	})
	return filepath.Join(dir, "root.img"), err
}

// treeDisk returns a disk with a part of the Linux source, for the demo to search.
func (l *Lab) treeDisk(ctx context.Context) (string, error) {
	if err := l.Install(ctx, "source"); err != nil {
		return "", err
	}
	dir, err := l.get(ctx, artifact{
		name:  "tree",
		doing: "unpacking a source tree to search",
		files: []string{imageDir + "tree.sh"},
		build: func(dir string) error {
			return run(command(ctx, l.path(imageDir, "tree.sh"), linuxTarball, dir))
		},
	})
	return filepath.Join(dir, "tree.img"), err
}
