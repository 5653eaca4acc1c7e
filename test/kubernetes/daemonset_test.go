//go:build vm

package kubernetes

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

const deployDir = job.Repo + "/deploy"

// podTemplate is as much of the DaemonSet as a kubelet would pass to the runtime.
type podTemplate struct {
	Metadata struct{ Annotations annotations }
	Spec     struct {
		HostPID    bool
		Containers []struct {
			Name            string
			Command         []string
			SecurityContext struct{ Privileged, ReadOnlyRootFilesystem bool }
			VolumeMounts    []struct {
				Name, MountPath string
				ReadOnly        bool
			}
		}
		Volumes []struct {
			Name     string
			HostPath *struct{ Path string }
		}
	}
}

// runDaemonSet does the kubelet's part. The lab's image, with the programs
// mounted into it, stands in for the one of deploy/Containerfile.
func runDaemonSet(t *testing.T) {
	t.Helper()
	var manifest struct {
		Spec struct{ Template podTemplate }
	}
	must(t, yaml.Unmarshal([]byte(guest.Read(t, filepath.Join(deployDir, "daemonset.yaml"))), &manifest))
	template := manifest.Spec.Template

	namespaces := object{"network": nodeNamespace, "pid": ownNamespace}
	if template.Spec.HostPID {
		namespaces["pid"] = nodeNamespace
	}
	sources := map[string]string{}
	for _, volume := range template.Spec.Volumes {
		if sources[volume.Name] = deployDir; volume.HostPath != nil { // The ConfigMap's files are there.
			sources[volume.Name] = volume.HostPath.Path
			must(t, os.MkdirAll(volume.HostPath.Path, 0o755))
		}
	}
	p := runPod(t, "cachebpf", "cachebpf", template.Metadata.Annotations, object{"namespace_options": namespaces, "privileged": true})
	for _, c := range template.Spec.Containers {
		mounts := []object{{"host_path": job.Product, "container_path": "/usr/bin", "readonly": true}}
		for _, mount := range c.VolumeMounts {
			mounts = append(mounts, object{"host_path": sources[mount.Name], "container_path": mount.MountPath, "readonly": mount.ReadOnly})
		}
		guest.Run(t, "crictl", "start", p.create(t, object{
			"metadata": object{"name": c.Name},
			"image":    object{"image": guest.Image},
			"command":  c.Command,
			"mounts":   mounts,
			"linux": object{"security_context": object{
				"namespace_options": namespaces,
				"privileged":        c.SecurityContext.Privileged,
				"readonly_rootfs":   c.SecurityContext.ReadOnlyRootFilesystem,
			}},
		}))
	}
}

func testDaemonSet(t *testing.T, n node) {
	n.start(t)
	must(t, manager(t).Sweep())
	guest.Run(t, "cachebpf", "uninstall", "agent")
	t.Cleanup(func() { guest.Run(t, "cachebpf", "install", "agent") })

	runDaemonSet(t)
	p := runPod(t, "default", "web", annotations{"cachebpf.policy": "mru"}, nil)
	id := p.run(t, "app")[0]
	wantPolicies(t, policyOf{"default/web/app": "mru"})

	// From inside its own container, the agent must reach this one's files.
	guest.Run(t, "crictl", "exec", id, "dd", "if=/dev/zero", "of=/file", "bs=1M", "count=80", "oflag=direct")
	guest.Eventually(t, func() error {
		// The kernel may win the first pass, while the agent looks for the mount.
		guest.Run(t, "crictl", "exec", id, "dd", "if=/file", "of=/dev/null", "bs=64k")
		stats, err := manager(t).Stats(id)
		if err == nil && stats.Evictions <= stats.FallbackEvictions {
			err = fmt.Errorf("the policy is not what evicts: %+v", stats)
		}
		return err
	})

	// It must also name them as a container sees them, here in the image and over it.
	controlled := runPod(t, "default", "job", annotations{"cachebpf.drop/container.step": "/written", "cachebpf.keep/pod": "/usr/bin/fio"}, nil).run(t, "step")[0]
	wantPolicies(t, policyOf{"default/web/app": "mru", "default/job/step": "auto"})
	guest.Run(t, "crictl", "exec", controlled, "sh", "-c", "cat /usr/bin/fio >/dev/null; dd if=/dev/zero of=/written bs=1M count=16 conv=fsync")
	guest.Eventually(t, func() error {
		status, err := manager(t).Status(controlled)
		if e := status.Enforcement; err == nil && (len(e.Unmatched) > 0 || e.KeptBytes == 0 || status.CachedBytes > 8*guest.MiB) {
			err = fmt.Errorf("%d bytes are cached, and the controls have %+v", status.CachedBytes, e)
		}
		return err
	})
	guest.Run(t, "crictl", "stop", "--timeout=0", id, controlled)
	wantPolicies(t, nil)
}
