package lab

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

var (
	kubernetesPackages = []string{"kubernetes-client=1.34.3", "kubernetes-node=1.34.3", "kubernetes-server=1.34.3", "etcd=3.4.16"}
	kubernetesPrograms = []string{"etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl", "kubelet"}
)

// kubernetes takes a cluster's programs from conda-forge, since Debian has no kubelet.
func (l *Lab) kubernetes(ctx context.Context) (string, error) {
	return l.get(ctx, artifact{
		name:  "kubernetes",
		doing: "downloading Kubernetes",
		facts: slices.Concat(kubernetesPackages, kubernetesPrograms),
		build: func(dir string) error {
			if _, err := exec.LookPath("micromamba"); err != nil {
				return errors.New("it comes from conda-forge: install micromamba")
			}
			prefix := filepath.Join(dir, "prefix")
			create := []string{"create", "--yes", "--quiet", "--no-deps", "--override-channels", "--channel=conda-forge", "--prefix", prefix}
			if err := run(command(ctx, "micromamba", append(create, kubernetesPackages...)...)); err != nil {
				return err
			}
			for _, name := range kubernetesPrograms {
				if err := copyPath(ctx, filepath.Join(prefix, "bin", name), filepath.Join(dir, name)); err != nil {
					return err
				}
			}
			return os.RemoveAll(prefix)
		},
	})
}
