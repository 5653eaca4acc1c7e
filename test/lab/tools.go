package lab

import (
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

// tools are the programs that the modules under tools/ pin.
var tools = map[string]struct {
	module   string
	packages []string
}{
	"crictl": {"runtimes", []string{"sigs.k8s.io/cri-tools/cmd/crictl"}},
	"containerd2": {"runtimes", []string{
		"github.com/containerd/containerd/v2/cmd/containerd",
		"github.com/containerd/containerd/v2/cmd/containerd-shim-runc-v2",
	}},
	"helm":          {"helm", []string{"helm.sh/helm/v4/cmd/helm"}},
	"nfpm":          {"dist", []string{"github.com/goreleaser/nfpm/v2/cmd/nfpm"}},
	"golangci-lint": {"lint", []string{"github.com/golangci/golangci-lint/v2/cmd/golangci-lint"}},
}

// Tool returns the directory that holds the programs of a tool.
func (l *Lab) Tool(ctx context.Context, name string) (string, error) {
	switch name {
	case "checkpatch":
		return l.checkpatch(ctx)
	case "prometheus":
		return l.prometheus(ctx)
	case "stores":
		return l.storeProgram(ctx, name, []string{"stores.c"}, "-llmdb", "-lsqlite3")
	case "rocksdb":
		return l.storeProgram(ctx, name, []string{"rocksdb.c", "phases.c", "store.h"}, "-lrocksdb", "-lsnappy", "-llz4", "-lzstd", "-lbz2", "-lz", "-lstdc++")
	case "leveldb":
		return l.storeProgram(ctx, name, []string{"leveldb.cc", "phases.c", "store.h"}, "-lleveldb", "-lsnappy", "-lstdc++")
	}
	if tool, ok := condaTools[name]; ok {
		return l.fromConda(ctx, name, tool)
	}
	tool, ok := tools[name]
	if !ok {
		return "", fmt.Errorf("unknown tool %q: choose from %s", name, slices.Sorted(maps.Keys(tools)))
	}
	module := filepath.Join("tools", tool.module)
	return l.get(ctx, artifact{
		name:  name,
		doing: "building " + name,
		files: []string{filepath.Join(module, "go.mod")},
		facts: tool.packages,
		build: func(dir string) error {
			// Without DWARF and inlining they build much faster, and their speed hardly matters.
			flags := []string{"build", "-tags=no_btrfs", "-gcflags=all=-l -dwarf=false", "-ldflags=-s -w", "-o", dir + "/"}
			return run(l.goCommand(ctx, module, append(flags, tool.packages...)...))
		},
	})
}

// checkpatch takes the kernel's style checker from its source.
func (l *Lab) checkpatch(ctx context.Context) (string, error) {
	if err := l.Install(ctx, "source"); err != nil {
		return "", err
	}
	return l.get(ctx, artifact{
		name:  "checkpatch",
		doing: "unpacking checkpatch",
		build: func(dir string) error {
			return run(command(ctx, "tar", "-C", dir, "--strip-components=2", "--wildcards", "--no-wildcards-match-slash",
				"-xf", linuxTarball, "*/scripts/checkpatch.pl", "*/scripts/spelling.txt", "*/scripts/const_structs.checkpatch"))
		},
	})
}

// prometheus unpacks the server and promtool from Debian's packages. Installing those would start the server on the host.
func (l *Lab) prometheus(ctx context.Context) (string, error) {
	// Before Debian 13, promtool has no package of its own.
	const script = `apt-get download prometheus $(apt-cache pkgnames promtool | grep -x promtool)
		for package in *.deb; do dpkg-deb -x "$package" root; done
		mv root/usr/bin/prometheus root/usr/bin/promtool .
		rm -r root ./*.deb`
	return l.get(ctx, artifact{
		name: "prometheus", doing: "downloading prometheus", facts: []string{script},
		build: func(dir string) error {
			download := func() error {
				cmd := command(ctx, "sh", "-ec", script)
				cmd.Dir = dir
				return run(cmd)
			}
			if download() == nil {
				return nil
			}
			// The host's package lists may be missing or stale.
			if err := run(rootCommand(ctx, "apt-get", "update")); err != nil {
				return err
			}
			return download()
		},
	})
}

// goCommand runs go in a directory of the checkout, to make static programs.
func (l *Lab) goCommand(ctx context.Context, dir string, args ...string) *exec.Cmd {
	cmd := command(ctx, "go", args...)
	cmd.Dir = l.path(dir)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	return cmd
}

// storeProgram builds one of the benchmark's programs in C or C++.
func (l *Lab) storeProgram(ctx context.Context, name string, files []string, libraries ...string) (string, error) {
	var sources []string
	for i := range files {
		if files[i] = "test/bench/stores/" + files[i]; filepath.Ext(files[i]) != ".h" {
			sources = append(sources, l.path(files[i]))
		}
	}
	return l.get(ctx, artifact{
		name: name, doing: "building " + files[0], files: files,
		build: func(dir string) error {
			if err := l.Install(ctx, name); err != nil {
				return err
			}
			flags := []string{"-O2", "-Wall", "-Werror", "-static", "-s", "-o", filepath.Join(dir, name)}
			return run(command(ctx, "gcc", slices.Concat(flags, sources, libraries, []string{"-lm"})...))
		},
	})
}
