// Package deploy checks the manifests, the chart and the alert rules, with no cluster.
package deploy

import (
	"os"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

func decode[T any](t *testing.T, path string) T {
	t.Helper()
	return parse[T](t, []byte(read(t, path)))
}

// parse is as strict as the API server: it minds letter case and unknown fields.
func parse[T any](t *testing.T, manifest []byte) (object T) {
	t.Helper()
	data, err := yaml.YAMLToJSONStrict(manifest)
	if err != nil {
		t.Fatalf("%v:\n%s", err, manifest)
	}
	if strict, err := json.UnmarshalStrict(data, &object); err != nil || len(strict) > 0 {
		t.Fatalf("%v %v:\n%s", err, strict, manifest)
	}
	return object
}

func wantKind(t *testing.T, got metav1.TypeMeta, want string) {
	t.Helper()
	if kind := got.APIVersion + " " + got.Kind; kind != want {
		t.Errorf("got %s, want %s", kind, want)
	}
}

func checkPod(t *testing.T, meta metav1.ObjectMeta, spec corev1.PodSpec) {
	t.Helper()
	for _, err := range validation.ValidateAnnotations(meta.Annotations, field.NewPath("annotations")) {
		t.Error(err)
	}
	for key := range meta.Annotations {
		_, name, scoped := strings.Cut(key, "/container.")
		if scoped && !slices.ContainsFunc(spec.Containers, func(c corev1.Container) bool { return c.Name == name }) {
			t.Errorf("%s names no container", key)
		}
	}
	for _, container := range spec.Containers {
		for _, mount := range container.VolumeMounts {
			if !slices.ContainsFunc(spec.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name }) {
				t.Errorf("%s mounts the unknown volume %s", container.Name, mount.Name)
			}
		}
	}
}

func TestBase(t *testing.T) {
	base := decode[struct {
		metav1.TypeMeta
		Namespace  string   `json:"namespace"`
		Resources  []string `json:"resources"`
		ConfigMaps []struct {
			Name  string   `json:"name"`
			Files []string `json:"files"`
		} `json:"configMapGenerator"`
	}](t, "kustomization.yaml")
	if len(base.Resources) != 2 || len(base.ConfigMaps) != 1 {
		t.Fatalf("this test does not cover all of %+v", base)
	}

	namespace := decode[corev1.Namespace](t, base.Resources[0])
	wantKind(t, namespace.TypeMeta, "v1 Namespace")
	if namespace.Name != base.Namespace {
		t.Errorf("the base makes %s but deploys to %s", namespace.Name, base.Namespace)
	}

	daemons := decode[appsv1.DaemonSet](t, base.Resources[1])
	wantKind(t, daemons.TypeMeta, "apps/v1 DaemonSet")
	pod := daemons.Spec.Template
	checkPod(t, pod.ObjectMeta, pod.Spec)
	if selector, err := metav1.LabelSelectorAsSelector(daemons.Spec.Selector); err != nil || !selector.Matches(labels.Set(pod.Labels)) {
		t.Errorf("the selector %v misses the pods: %v", selector, err)
	}
	for _, volume := range pod.Spec.Volumes {
		if volume.ConfigMap != nil && volume.ConfigMap.Name != base.ConfigMaps[0].Name {
			t.Errorf("nothing makes the ConfigMap %s", volume.ConfigMap.Name)
		}
	}
	for _, file := range base.ConfigMaps[0].Files {
		if _, err := os.Stat(file); err != nil {
			t.Error(err)
		}
	}
}

func TestExample(t *testing.T) {
	pod := decode[corev1.Pod](t, "../examples/kubernetes/pod.yaml")
	wantKind(t, pod.TypeMeta, "v1 Pod")
	checkPod(t, pod.ObjectMeta, pod.Spec)
}
