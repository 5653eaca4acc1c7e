//go:build vm

// Package cluster deploys cachebpf to a real Kubernetes cluster of one node, as the docs say to.
package cluster

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
	"github.com/cachebpf/cachebpf/test/manual"
)

func TestMain(m *testing.M) { guest.Main(m) }

const (
	repository = "registry.example.com/cachebpf"
	// The guest has no Go, so the host's programs stand in for the recipe's first stage. Tag 0 is the first release.
	loadImages = `for version in old:0 new:1; do
			podman build --quiet --network=none --build-context build=` + job.Files + `/${version%:*} \
				-f deploy/Containerfile -t ` + repository + `:${version#*:} .
			podman save --quiet ` + repository + `:${version#*:} | ctr --namespace k8s.io images import -
		done
		ctr --namespace k8s.io images tag docker.io/library/` + guest.Image + `:latest docker.io/library/busybox:1`

	node      = "127.0.0.1"
	scanBytes = 80 * guest.MiB
)

func startCluster(t *testing.T) {
	t.Setenv("PATH", os.Getenv("PATH")+":"+job.Tools+"/kubernetes:"+job.Files+"/new/out")
	t.Cleanup(func() {
		if t.Failed() {
			out, _ := guest.Try("sh", "-c", `kubectl get events -A; kubectl get pods,ds,jobs -A; tail -n 20 /var/log/pods/*/*/*.log
				for unit in kube-apiserver kube-controller-manager kubelet containerd; do journalctl -n 15 -o cat -u $unit; done`)
			t.Log(out)
		}
	})
	guest.Run(t, "testdata/up.sh")
	t.Chdir(job.Repo)
	guest.Shell(t, loadImages)
}

func kubectl(t *testing.T, args ...string) string {
	t.Helper()
	return guest.Run(t, "kubectl", args...)
}

// follow runs a block of a page of the manual, unchanged.
func follow(t *testing.T, page, name string) string {
	t.Helper()
	out := guest.Shell(t, "NODE="+node+"\n"+manual.Block(t, job.Repo+"/docs/"+page+".md", "test/cluster: "+name))
	t.Log(out)
	return out
}

// awaitPolicies waits until just these containers have a policy, and each is active. It asks
// on the node, since cachebpf's pod may be the one that is being replaced.
func awaitPolicies(t *testing.T, want map[string]string) map[string]attach.Status {
	t.Helper()
	byName := map[string]attach.Status{}
	guest.Eventually(t, func() error {
		var list []attach.Status
		out := guest.Shell(t, "cachebpf status --json")
		guest.Must(t, json.Unmarshal([]byte(out), &list))
		for _, s := range list {
			if byName[s.Name] = s; s.Policy != want[s.Name] || s.State != engine.Active {
				return fmt.Errorf("want %v, got %s", want, out)
			}
		}
		if len(list) != len(want) {
			return fmt.Errorf("want %v, got %s", want, out)
		}
		return nil
	})
	return byName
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
