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
	// relocate, in their place, is a script that copies a package with its dependencies from the prefix to its parent.
	relocate string
}

// relocatedPrefix is compiled into a relocated tool. Its caller opens the tool's folder, wherever that is, as descriptor 9.
const relocatedPrefix = "/proc/self/fd/9"

var condaTools = map[string]condaTool{
	"kubernetes": {
		packages: []string{"kubernetes-client=1.34.3", "kubernetes-node=1.34.3", "kubernetes-server=1.34.3", "etcd=3.4.16"},
		files:    []string{"bin/etcd", "bin/kube-apiserver", "bin/kube-controller-manager", "bin/kube-scheduler", "bin/kubectl", "bin/kubelet"},
	},
	// It is linked to MKL and Vulkan, and uses neither to generate a token on a CPU.
	"llama": {
		packages: []string{"llama.cpp=9222=cpu*", "mkl=2026", "libvulkan-loader", "libstdcxx", "libgcc", "libgomp", "openssl=3"},
		files: []string{
			"bin/llama-bench", "lib/libllama*.so.0", "lib/libggml*.so.0", "lib/libmkl_rt.so.3", "lib/libvulkan.so.1",
			"lib/libstdc++.so.6", "lib/libgcc_s.so.1", "lib/libgomp.so.1.0.0", "lib/libssl.so.3", "lib/libcrypto.so.3",
		},
	},
	"postgres": {
		packages: []string{"postgresql=18"},
		relocate: `programs="bin/postgres bin/initdb bin/pg_ctl bin/pg_resetwal bin/pgbench bin/psql"
			libraries=$(ldd $programs | sed -n 's|.*/prefix/.*/\([^/ ]*\) (.*|lib/\1|p' | sort -u)
			cp -RL --parents $programs $libraries lib/plpgsql.so lib/dict_snowball.so share/postgres* share/*.sql share/*.sample \
				share/sql_features.txt share/extension/plpgsql* share/timezonesets share/tsearch_data ..`,
	},
}

func (l *Lab) fromConda(ctx context.Context, name string, tool condaTool) (string, error) {
	return l.get(ctx, artifact{
		name:  name,
		doing: "downloading " + name,
		facts: slices.Concat(tool.packages, tool.files, strings.Fields(tool.relocate), []string{relocatedPrefix}),
		build: func(dir string) error {
			if _, err := exec.LookPath("micromamba"); err != nil {
				return errors.New("it comes from conda-forge: install micromamba")
			}
			prefix := filepath.Join(dir, "prefix")
			create := []string{"create", "--yes", "--quiet", "--override-channels", "--channel=conda-forge", "--prefix", prefix}
			if tool.relocate == "" {
				create = append(create, "--no-deps")
			} else {
				create = append(create, "--relocate-prefix", relocatedPrefix)
			}
			relocate := command(ctx, "sh", "-ec", tool.relocate)
			relocate.Dir = prefix
			if err := run(command(ctx, "micromamba", append(create, tool.packages...)...), relocate); err != nil {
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
