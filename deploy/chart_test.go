package deploy

import (
	"encoding/base64"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/pelletier/go-toml/v2"
	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"
)

const chart = "helm/cachebpf"

// run needs the programs that "make test-manifests" puts on the PATH.
func run(t *testing.T, name string, args ...string) (string, error) {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil {
		t.Fatalf("%v; use make test-manifests", err)
	}
	out, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput()
	return string(out), err
}

func helmTemplate(t *testing.T, flags ...string) (string, error) {
	t.Helper()
	return run(t, "helm", append([]string{"template", "cachebpf", chart, "-n=cachebpf", "--set=image.repository=cachebpf,image.tag=1"}, flags...)...)
}

// render returns the chart's objects by KIND/NAME, once each has passed the checks for its kind.
func render(t *testing.T, flags ...string) map[string][]byte {
	t.Helper()
	out, err := helmTemplate(t, flags...)
	if err != nil {
		t.Fatal(out)
	}
	objects := map[string][]byte{}
	for document := range strings.SplitSeq(strings.TrimPrefix(out, "---\n"), "\n---\n") {
		data := []byte(document)
		var head metav1.PartialObjectMetadata
		if err := yaml.Unmarshal(data, &head); err != nil {
			t.Fatal(err)
		}
		switch objects[head.Kind+"/"+head.Name] = data; head.Kind {
		case "DaemonSet":
			pod := parse[appsv1.DaemonSet](t, data).Spec.Template
			checkPod(t, pod.ObjectMeta, pod.Spec)
		case "Job":
			parse[batchv1.Job](t, data)
		case "ConfigMap":
			parse[corev1.ConfigMap](t, data)
		case "Role":
			parse[rbacv1.Role](t, data)
		case "RoleBinding":
			parse[rbacv1.RoleBinding](t, data)
		}
	}
	return objects
}

func want[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// settings leaves out empty tables, which mean nothing.
func settings(t *testing.T, text string) (table map[string]any) {
	t.Helper()
	if err := toml.Unmarshal([]byte(text), &table); err != nil {
		t.Fatalf("%v:\n%s", err, text)
	}
	maps.DeleteFunc(table, func(_ string, value any) bool { return cmp.Equal(value, map[string]any{}) })
	return table
}

func TestChartIsInStepWithTheBase(t *testing.T) {
	objects := render(t)
	got, base := parse[appsv1.DaemonSet](t, objects["DaemonSet/cachebpf"]).Spec, decode[appsv1.DaemonSet](t, "daemonset.yaml").Spec
	delete(got.Template.Annotations, "checksum/config") // The base renames its ConfigMap instead.
	for i := range base.Template.Spec.Containers {
		c := &base.Template.Spec.Containers[i]
		c.Image, c.ImagePullPolicy = "cachebpf:1", corev1.PullIfNotPresent
	}
	want(t, "the DaemonSet", got, base)

	files := parse[corev1.ConfigMap](t, objects["ConfigMap/cachebpf"]).Data
	for _, name := range []string{"config.toml", "nri.toml"} {
		want(t, name, settings(t, files[name]), settings(t, read(t, name)))
	}
}

func TestChartWithEverything(t *testing.T) {
	objects := render(t, "--values=testdata/everything.yaml", "--set=customPolicies.clock="+base64.StdEncoding.EncodeToString([]byte("PK\x00")))
	config, canaryConfig := parse[corev1.ConfigMap](t, objects["ConfigMap/cachebpf"]), parse[corev1.ConfigMap](t, objects["ConfigMap/cachebpf-canary"])
	want(t, "config.toml", settings(t, config.Data["config.toml"]), settings(t, "engine = 'auto'\nlimits = {max_attachments = 1000000}"))
	const plugin = `apply_to_running = true
		namespace_defaults = {kube-system = {policy = "none"}, db = {drop = ['*.wal', '"{{ x }}" <&>'], param = {half-life = 4}}}
		`
	want(t, "nri.toml", settings(t, config.Data["nri.toml"]), settings(t, plugin+`defaults = {policy = "observe", max-idle = "1h"}`))
	want(t, "the canary's", settings(t, canaryConfig.Data["nri.toml"]), settings(t, plugin+`defaults = {policy = "auto", max-idle = "1h"}`))
	want(t, "the policy", string(canaryConfig.BinaryData["clock.policy"]), "PK\x00")

	for name, c := range map[string]struct {
		image string
		label corev1.NodeSelectorOperator
	}{"cachebpf": {"cachebpf:1", corev1.NodeSelectorOpDoesNotExist}, "cachebpf-canary": {"cachebpf:2", corev1.NodeSelectorOpExists}} {
		pod := parse[appsv1.DaemonSet](t, objects["DaemonSet/"+name]).Spec.Template.Spec
		want(t, name+"'s image", pod.Containers[2].Image, c.image)
		want(t, name+"'s nodes", pod.Affinity.NodeAffinity.RequiredDuringSchedulingIgnoredDuringExecution.NodeSelectorTerms, []corev1.NodeSelectorTerm{{
			MatchExpressions: []corev1.NodeSelectorRequirement{{Key: "disk", Operator: corev1.NodeSelectorOpExists}, {Key: "cachebpf-canary", Operator: c.label}},
		}})
	}

	var rule struct{ Spec any }
	var rules any
	if yaml.Unmarshal(objects["PrometheusRule/cachebpf"], &rule) != nil || yaml.Unmarshal([]byte(read(t, alerts)), &rules) != nil {
		t.Fatal("the rules are not YAML")
	}
	want(t, "the rules", rule.Spec, rules)
	want(t, "the dashboard", parse[corev1.ConfigMap](t, objects["ConfigMap/cachebpf-dashboard"]).Data["cachebpf.json"], read(t, chart+"/files/dashboard.json"))
	if monitor := string(objects["PodMonitor/cachebpf"]); !strings.Contains(monitor, `"release":"monitoring"`) {
		t.Errorf("the PodMonitor lacks its label:\n%s", monitor)
	}
}

func TestChartRollsThePodsForANewConfig(t *testing.T) {
	var sums []string
	for _, value := range []string{"podLabels.a=b", "plugin.defaults.policy=auto", "config.engine=portable", "customPolicies.a=UEs="} {
		sums = append(sums, parse[appsv1.DaemonSet](t, render(t, "--set="+value)["DaemonSet/cachebpf"]).Spec.Template.Annotations["checksum/config"])
	}
	if slices.Sort(sums); len(slices.Compact(sums)) != 4 {
		t.Errorf("two configs have one checksum: %q", sums)
	}
}

func TestChartRefusesBadValues(t *testing.T) {
	for value, words := range map[string]string{
		"image.tag=":                   "make image",
		"podMonitor.enabled=true":      "set metrics.enabled",
		"plugin.defaults.polcy=auto":   "polcy",
		"canary.config.engine=fastest": "portable",
		"tolerance=all":                "tolerance",
		"customPolicies.a=not-base64!": "customPolicies",
	} {
		if out, err := helmTemplate(t, "--set="+value); err == nil || !strings.Contains(out, words) {
			t.Errorf("%s gives %.300s, want an error with %q", value, out, words)
		}
	}
}

func TestChartLint(t *testing.T) {
	if out, err := run(t, "helm", "lint", "--strict", chart, "--values=testdata/everything.yaml", "--set=image.repository=a,image.tag=1"); err != nil {
		t.Error(out)
	}
}
