//go:build vm

package cluster

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

const (
	overlay = `resources: [%s]
images: [{name: cachebpf, newName: ` + repository + `, newTag: "%d"}]`
	// The guest has no network to pull from, or to give pods. The first release has no auto.
	offline = `resources: [pod.yaml]
images: [{name: busybox, newTag: "1"}]
patches: [{target: {kind: Pod}, patch: '[{"op": "add", "path": "/spec/hostNetwork", "value": true},
  {"op": "replace", "path": "/metadata/annotations/cachebpf.policy", "value": "mru"}]'}]`
	hostNetwork = `--overrides={"spec": {"hostNetwork": true}}`

	scan, plain = "default/scan/scan", "default/plain/plain"
)

func applyBase(t *testing.T, base string, tag int) {
	t.Helper()
	guest.Must(t, os.MkdirAll("overlay", 0o755))
	guest.Write(t, "overlay/kustomization.yaml", fmt.Sprintf(overlay, base, tag))
	kubectl(t, "apply", "-k", "overlay")
	kubectl(t, "-n", "cachebpf", "rollout", "status", "ds/cachebpf", "--timeout=5m")
}

// runPlain starts a pod that has no annotation.
func runPlain(t *testing.T, name string, flags ...string) {
	t.Helper()
	kubectl(t, append([]string{"run", name, "--image=busybox:1",
		`--overrides={"spec": {"hostNetwork": true, "containers": [{"name": "` + name + `", "image": "busybox:1", "command": ["sleep", "1d"],
			"resources": {"limits": {"memory": "64Mi"}}}]}}`}, flags...)...)
	kubectl(t, "wait", "--for=condition=Ready", "pod/"+name, "--timeout=5m")
}

func wantPolicyDecides(t *testing.T) {
	t.Helper()
	share := nextPass(t)
	if t.Logf("a pass read %.2f of the file", share); share > 0.6 {
		t.Error("the policy does not decide")
	}
}

func wantNothingLeft(t *testing.T) {
	t.Helper()
	for _, dir := range []string{pins.Root, record.Dir} {
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%s still has %v", dir, left)
		}
	}
}

// The steps depend on each other, as an operator's do. The pods scan and plain run through all of them.
func TestRollOut(t *testing.T) {
	startCluster(t)
	var first attach.Status
	wantPolicies := func(t *testing.T, plainHas string) map[string]attach.Status {
		t.Helper()
		want := map[string]string{scan: "mru"}
		if plainHas != "" {
			want[plain] = plainHas
		}
		got := awaitPolicies(t, want)
		if !got[scan].AttachedAt.Equal(first.AttachedAt) {
			t.Error("the scan's policy was attached anew")
		}
		return got
	}
	step := func(name string, run func(*testing.T)) {
		if !t.Run(name, run) {
			t.FailNow()
		}
	}

	step("the first release, by kustomize", func(t *testing.T) {
		applyBase(t, "../.."+strings.TrimPrefix(job.Files, job.Disk)+"/old/deploy", 0)
		guest.Write(t, "examples/kubernetes/kustomization.yaml", offline)
		kubectl(t, "apply", "-k", "examples/kubernetes")
		runPlain(t, "plain")
		first = awaitPolicies(t, map[string]string{scan: "mru"})[scan]
	})
	step("the chart takes over, and observes", func(t *testing.T) {
		follow(t, "rollout", "values")
		follow(t, "rollout", "take over")
		wantPolicies(t, "observe")
		wantPolicyDecides(t)
		if out := follow(t, "rollout", "look"); !strings.Contains(out, plain) {
			t.Error("status does not show the observed pod")
		}
	})
	step("metrics join cAdvisor's", func(t *testing.T) {
		ours := regexp.MustCompile(`cachebpf_attachment_info{cadvisor_id=("[^"]+").*container="scan".*namespace="default",pod="scan"`).
			FindStringSubmatch(guest.Shell(t, "curl --silent --fail http://"+node+":9847/metrics"))
		theirs := guest.Shell(t, `curl --silent --insecure https://`+node+`:10250/metrics/cadvisor | grep '^container_memory_cache{container="scan"'`)
		if ours == nil || !strings.Contains(theirs, "id="+ours[1]) || !strings.Contains(theirs, `namespace="default",pod="scan"`) {
			t.Errorf("ours is %q, and cAdvisor's %s", ours, theirs)
		}
	})
	step("auto on some nodes", func(t *testing.T) {
		follow(t, "rollout", "canary")
		wantPolicies(t, "auto")
	})
	step("one node back", func(t *testing.T) {
		follow(t, "rollout", "node back")
		wantPolicies(t, "observe")
	})
	step("auto on all", func(t *testing.T) {
		follow(t, "rollout", "all")
		wantPolicies(t, "auto")
	})
	step("one step back", func(t *testing.T) {
		follow(t, "rollout", "back")
		wantPolicies(t, "observe")
	})
	step("uninstall", func(t *testing.T) {
		follow(t, "rollout", "uninstall")
		wantNothingLeft(t)
	})
	step("a fresh install", func(t *testing.T) {
		follow(t, "rollout", "install")
		awaitPolicies(t, map[string]string{scan: "mru", plain: "observe"})
	})
	step("a custom policy, and no default", testCustomPolicy)
	step("a misspelt policy", testRefusal)
	step("a pod that is evicted for its cache", testCap)
	step("the pods ran throughout", func(t *testing.T) {
		if got := kubectl(t, "get", "pod/scan", "pod/plain", "-o", "jsonpath={..restartCount}"); got != "0 0 0" {
			t.Errorf("their restarts are %s", got)
		}
	})
	step("today's base, by kustomize", func(t *testing.T) {
		follow(t, "rollout", "uninstall")
		wantNothingLeft(t)
		applyBase(t, "../deploy", 1)
		awaitPolicies(t, map[string]string{scan: "mru"})
	})
}

func testCustomPolicy(t *testing.T) {
	guest.Shell(t, `helm upgrade cachebpf deploy/helm/cachebpf -n cachebpf --wait --set image.repository=`+repository+`,image.tag=1 \
		--set-file customPolicies.clock=<(base64 -w0 `+job.Files+`/clock.policy)`)
	runPlain(t, "custom", "--annotations=cachebpf.policy=clock")
	awaitPolicies(t, map[string]string{scan: "mru", "default/custom/custom": "clock"})
	kubectl(t, "delete", "pod/custom", "--grace-period=1")
}

func testRefusal(t *testing.T) {
	kubectl(t, "run", "misspelt", "--image=busybox:1", "--annotations=cachebpf.policy=mruu", hostNetwork)
	guest.Eventually(t, func() error {
		reason := kubectl(t, "get", "pod/misspelt", "-o", "jsonpath={.status.containerStatuses[0].state.waiting.message}")
		if !strings.Contains(reason, `"mruu"`) {
			return fmt.Errorf("the pod waits for %q", reason)
		}
		return nil
	})
	kubectl(t, "delete", "pod/misspelt", "--grace-period=1")
}

// testCap measures the working set as the kubelet does: all memory, less the inactive file pages.
func testCap(t *testing.T) {
	workingSet := func() int64 {
		kubectl(t, "rollout", "status", "deployment/loader", "--timeout=5m")
		var dir string
		guest.Eventually(t, func() (err error) {
			dir, err = guest.Try("sh", "-ec", `echo "/sys/fs/cgroup$(cut -d: -f3 /proc/"$(pgrep -xf 'sleep 2d')"/cgroup 2>&1)"; test "$(pgrep -cxf 'sleep 2d')" = 1`)
			return err
		})
		return (guest.Cgroup(dir).Used(t) - guest.Cgroup(dir).Stat(t, "memory.stat", "inactive_file")) / guest.MiB
	}
	guest.SetMGLRU(t, false) // It keeps no list of active pages, which is what fills the working set.
	kubectl(t, "apply", "-f", "test/cluster/testdata/loader.yaml")
	without := workingSet()
	follow(t, "recipes", "evicted")
	if with := workingSet(); with > 80 || without < 150 {
		t.Errorf("the working set is %d MiB with the recipe, and %d without", with, without)
	} else {
		t.Logf("the working set fell from %d MiB to %d", without, with)
	}
	kubectl(t, "delete", "deployment/loader", "--cascade=foreground")
}
