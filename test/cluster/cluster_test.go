//go:build vm

// Package cluster deploys cachebpf to a real Kubernetes cluster of one node, as the docs say to.
package cluster

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestMain(m *testing.M) { guest.Main(m) }

const (
	// The guest has no Go, so the host's programs stand in for the recipe's first stage.
	buildImage = `podman build --quiet --network=none --build-context build=` + job.Files + ` -f deploy/Containerfile -t localhost/cachebpf:1 .
		podman save --quiet localhost/cachebpf:1 | ctr --namespace k8s.io images import -
		ctr --namespace k8s.io images tag docker.io/library/` + guest.Image + `:latest docker.io/library/busybox:1`
	overlay = `resources: [../deploy]
images: [{name: cachebpf, newName: localhost/cachebpf, newTag: "1"}]`
	// The guest has no network to pull from, or to give pods.
	offline = `resources: [pod.yaml]
images: [{name: busybox, newTag: "1"}]
patches: [{target: {kind: Pod}, patch: '[{"op": "add", "path": "/spec/hostNetwork", "value": true}]'}]`
	misspelt = `{"spec": {"hostNetwork": true}}`

	scanName  = "default/scan/scan"
	scanBytes = 80 * guest.MiB
)

func shell(t *testing.T, script string) string {
	t.Helper()
	return guest.Run(t, "bash", "-euo", "pipefail", "-c", script)
}

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	return guest.Run(t, "kubectl", args...)
}

func deploy(t *testing.T) {
	t.Helper()
	kubectl(t, "apply", "-k", "overlay")
	kubectl(t, "-n", "cachebpf", "rollout", "status", "ds/cachebpf", "--timeout=5m")
}

// awaitOnly waits until the DaemonSet's status has just the scan, under an active auto that has chosen a policy, and that passes the check.
func awaitOnly(t *testing.T, check func(attach.Status) bool) attach.Status {
	t.Helper()
	var list []attach.Status
	guest.Eventually(t, func() error {
		out := shell(t, "kubectl -n cachebpf exec ds/cachebpf -- cachebpf status --json")
		if err := json.Unmarshal([]byte(out), &list); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		if len(list) != 1 || list[0].Name != scanName || list[0].Policy != "auto" || list[0].State != engine.Active ||
			list[0].Chosen == engine.KernelsOwn || !check(list[0]) {
			return fmt.Errorf("status: %s", out)
		}
		return nil
	})
	return list[0]
}

// nextPass returns the share of its file that the scan reads from disk, in a pass that has not begun yet.
func nextPass(t *testing.T) float64 {
	t.Helper()
	totals := func() (bytes []float64) {
		for line := range strings.Lines(kubectl(t, "logs", "scan", "-c", "scan")) {
			if total, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimPrefix(line, "read_bytes:")), 64); err == nil {
				bytes = append(bytes, total)
			}
		}
		return bytes
	}
	read := totals()
	pass := len(read) + 1
	guest.Eventually(t, func() error {
		if read = totals(); len(read) <= pass {
			return fmt.Errorf("the scan has made %d passes", len(read))
		}
		return nil
	})
	return (read[pass] - read[pass-1]) / scanBytes
}

// restart kills the scan, and waits until the kubelet has restarted it for the nth time.
func restart(t *testing.T, scan attach.Status, nth int) {
	t.Helper()
	guest.Write(t, filepath.Join(scan.Cgroup, "cgroup.kill"), "1")
	kubectl(t, "wait", fmt.Sprint("--for=jsonpath={.status.containerStatuses[0].restartCount}=", nth), "pod/scan", "--timeout=5m")
}

func wantAutoDecides(t *testing.T, when string) {
	t.Helper()
	share := nextPass(t)
	if t.Logf("%s, a pass read %.2f of the file", when, share); share > 0.6 {
		t.Error("auto's choice does not decide")
	}
}

func TestDaemonSet(t *testing.T) {
	t.Setenv("PATH", os.Getenv("PATH")+":"+job.Tools+"/kubernetes")
	t.Cleanup(func() {
		if t.Failed() {
			out, _ := guest.Try("sh", "-c", `kubectl describe pods -A; tail -n 30 /var/log/pods/*/*/*.log
				for unit in kube-apiserver kube-controller-manager kubelet containerd; do journalctl -n 25 -o cat -u $unit; done`)
			t.Log(out)
		}
	})
	guest.Run(t, "testdata/up.sh")
	t.Chdir(job.Repo)
	shell(t, buildImage+"\nmkdir overlay")
	guest.Write(t, "overlay/kustomization.yaml", overlay)
	guest.Write(t, "examples/kubernetes/kustomization.yaml", offline)
	deploy(t)

	kubectl(t, "apply", "-k", "examples/kubernetes")
	kubectl(t, "wait", "--for=condition=Ready", "pod/scan", "--timeout=5m")
	first := awaitOnly(t, func(attach.Status) bool { return true })
	wantAutoDecides(t, "with the annotation")

	kubectl(t, "run", "misspelt", "--image=busybox:1", "--annotations=cachebpf.policy=mruu", "--overrides="+misspelt)
	guest.Eventually(t, func() error {
		reason := kubectl(t, "get", "pod/misspelt", "-o", "jsonpath={.status.containerStatuses[0].state.waiting.message}")
		if !strings.Contains(reason, `"mruu"`) {
			return fmt.Errorf("the pod waits for %q", reason)
		}
		t.Log(reason)
		return nil
	})
	kubectl(t, "delete", "pod/misspelt", "--grace-period=1")

	restart(t, first, 1)
	restarted := awaitOnly(t, func(s attach.Status) bool { return s.ID != first.ID })

	before := kubectl(t, "-n", "cachebpf", "get", "pods", "-o", "name")
	shell(t, `echo 'backups = "mru"' >>deploy/nri.toml`)
	if deploy(t); kubectl(t, "-n", "cachebpf", "get", "pods", "-o", "name") == before {
		t.Error("a change of the config did not roll the pod")
	}
	awaitOnly(t, func(s attach.Status) bool { return s.ID == restarted.ID })
	wantAutoDecides(t, "after a restart and a roll")

	kubectl(t, "-n", "cachebpf", "exec", "ds/cachebpf", "--", "cachebpf", "uninstall")
	kubectl(t, "-n", "cachebpf", "delete", "ds/cachebpf", "--cascade=foreground", "--timeout=5m")
	if left, _ := os.ReadDir(pins.Root); len(left) > 0 {
		t.Errorf("still pinned: %v", left)
	}
	// The kernel's policy would keep what auto has left it, so it gets a new container.
	restart(t, restarted, 2)
	share := nextPass(t)
	if t.Logf("without cachebpf, a pass read %.2f of the file", share); share < 0.75 {
		t.Error("the kernel's own policy does about as well, so this test shows nothing")
	}
}
