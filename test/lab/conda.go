package lab

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// A condaTool is some files of conda-forge's packages, for a program that Debian lacks.
type condaTool struct {
	packages []string
	// files are patterns below the prefix. The tool's folder has what they match, side by side.
	files []string
}

var condaTools = map[string]condaTool{
	"kubernetes": {
		[]string{"kubernetes-client=1.34.3", "kubernetes-node=1.34.3", "kubernetes-server=1.34.3", "etcd=3.4.16"},
		[]string{"bin/etcd", "bin/kube-apiserver", "bin/kube-controller-manager", "bin/kube-scheduler", "bin/kubectl", "bin/kubelet"},
	},
	// It is linked to MKL and Vulkan, and uses neither to generate a token on a CPU.
	"llama": {
		[]string{"llama.cpp=9222=cpu*", "mkl=2026", "libvulkan-loader", "libstdcxx", "libgcc", "libgomp", "openssl=3"},
		[]string{
			"bin/llama-bench", "lib/libllama*.so.0", "lib/libggml*.so.0", "lib/libmkl_rt.so.3", "lib/libvulkan.so.1",
			"lib/libstdc++.so.6", "lib/libgcc_s.so.1", "lib/libgomp.so.1.0.0", "lib/libssl.so.3", "lib/libcrypto.so.3",
		},
	},
}

func (l *Lab) fromConda(ctx context.Context, name string, tool condaTool) (string, error) {
	return l.get(ctx, artifact{
		name:  name,
		doing: "downloading " + name,
		facts: slices.Concat(tool.packages, tool.files),
		build: func(dir string) error {
			if _, err := exec.LookPath("micromamba"); err != nil {
				return errors.New("it comes from conda-forge: install micromamba")
			}
			prefix := filepath.Join(dir, "prefix")
			create := []string{"create", "--yes", "--quiet", "--no-deps", "--override-channels", "--channel=conda-forge", "--prefix", prefix}
			if err := run(command(ctx, "micromamba", append(create, tool.packages...)...)); err != nil {
				return err
			}
			for _, pattern := range tool.files {
				files, _ := filepath.Glob(filepath.Join(prefix, pattern)) // The patterns are valid.
				if len(files) == 0 {
					return errors.New("its packages have no " + pattern)
				}
				for _, file := range files {
					// The loader looks for a library by its major version.
					name := strings.TrimSuffix(filepath.Base(file), ".0.0")
					if err := run(command(ctx, "cp", "--dereference", file, filepath.Join(dir, name))); err != nil {
						return err
					}
				}
			}
			return os.RemoveAll(prefix)
		},
	})
}
