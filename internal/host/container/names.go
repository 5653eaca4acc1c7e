package container

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"

	"github.com/tidwall/gjson"
)

const maxFileBytes = 64 << 20

// bundlePatterns are where the runtimes keep bundles by default.
var bundlePatterns = []string{
	"/run/containerd/io.containerd.runtime.v2.task/*/ID",
	"/run/docker/containerd/daemon/io.containerd.runtime.v2.task/*/ID",
	"/run/snap.docker/containerd/daemon/io.containerd.runtime.v2.task/*/ID",
	"/run/k3s/containerd/io.containerd.runtime.v2.task/*/ID", // RKE2's too
	"/var/lib/containers/storage/*-containers/ID/userdata",
	"/run/containers/storage/*-containers/ID/userdata",
}

// Names looks up containers' names. It remembers Podman's list of containers,
// so use one for one report. The zero value is ready.
type Names struct {
	podman map[string]string
}

// Of returns what its runtime calls a container now, or "" if that is unknown.
// Without a bundle it looks in the default places.
func (n *Names) Of(id, bundle string) string {
	if bundle == "" {
		bundle = findBundle(id)
	}
	spec := readJSON(bundle, "config.json")
	if name := cmp.Or(dockerName(id, spec), criName(spec.Get("annotations").Map())); name != "" || !spec.Exists() {
		return name
	}
	return n.podmanName(id, bundle)
}

func findBundle(id string) string {
	for _, pattern := range bundlePatterns {
		if found, _ := filepath.Glob(strings.Replace(pattern, "ID", id, 1)); len(found) > 0 {
			return found[0]
		}
	}
	return ""
}

// dockerName finds Docker's directory for the container, wherever its data root
// is, by the files that it mounts from there, such as /etc/hostname.
func dockerName(id string, spec gjson.Result) string {
	for _, source := range spec.Get("mounts.#.source").Array() {
		if dir := filepath.Dir(source.Str); strings.HasSuffix(dir, "/containers/"+id) {
			return strings.TrimPrefix(readJSON(dir, "config.v2.json").Get("Name").Str, "/")
		}
	}
	return ""
}

// criName returns NAMESPACE/POD/CONTAINER from containerd's or CRI-O's annotations.
func criName(annotations map[string]gjson.Result) string {
	for _, keys := range [][3]string{
		{"io.kubernetes.cri.sandbox-namespace", "io.kubernetes.cri.sandbox-name", "io.kubernetes.cri.container-name"},
		{"io.kubernetes.pod.namespace", "io.kubernetes.pod.name", "io.kubernetes.container.name"},
	} {
		if name := annotations[keys[2]].Str; name != "" {
			return annotations[keys[0]].Str + "/" + annotations[keys[1]].Str + "/" + name
		}
	}
	return ""
}

// podmanName reads the lists that lie beside the bundle, STORE/ID/userdata.
func (n *Names) podmanName(id, bundle string) string {
	if name, ok := n.podman[id]; ok || filepath.Base(bundle) != "userdata" {
		return name
	}
	if n.podman == nil {
		n.podman = map[string]string{}
	}
	for _, list := range []string{"containers.json", "volatile-containers.json"} {
		for _, c := range readJSON(bundle, "../../"+list).Array() {
			n.podman[c.Get("id").Str] = c.Get("names.0").Str
		}
	}
	return n.podman[id]
}

// readJSON gives nothing for a file that is missing, odd or half written.
func readJSON(dir, name string) (value gjson.Result) {
	path := filepath.Join(dir, name)
	if info, err := os.Stat(path); dir != "" && err == nil && info.Mode().IsRegular() && info.Size() <= maxFileBytes {
		if data, _ := os.ReadFile(path); gjson.ValidBytes(data) {
			return gjson.ParseBytes(data)
		}
	}
	return value
}
