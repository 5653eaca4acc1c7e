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
	podman map[string]about
}

// about is what a runtime says of a container.
type about struct{ name, image string }

// Of returns what its runtime calls a container now, or "" if that is unknown.
// Without a bundle it looks in the default places.
func (n *Names) Of(id, bundle string) string { return n.lookUp(id, bundle).name }

func (n *Names) lookUp(id, bundle string) about {
	if bundle == "" {
		bundle = findBundle(id)
	}
	spec := readJSON(bundle, "config.json")
	if found := cmp.Or(askDocker(id, spec), about{name: criName(spec.Get("annotations").Map())}); found.name != "" || !spec.Exists() {
		return found
	}
	return n.askPodman(id, bundle)
}

func findBundle(id string) string {
	for _, pattern := range bundlePatterns {
		if found, _ := filepath.Glob(strings.Replace(pattern, "ID", id, 1)); len(found) > 0 {
			return found[0]
		}
	}
	return ""
}

// askDocker finds Docker's directory for the container, wherever its data root
// is, by the files that it mounts from there, such as /etc/hostname.
func askDocker(id string, spec gjson.Result) about {
	for _, source := range spec.Get("mounts.#.source").Array() {
		if dir := filepath.Dir(source.Str); strings.HasSuffix(dir, "/containers/"+id) {
			config := readJSON(dir, "config.v2.json")
			return about{strings.TrimPrefix(config.Get("Name").Str, "/"), config.Get("Config.Image").Str}
		}
	}
	return about{}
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

// askPodman reads the lists that lie beside the bundle, STORE/ID/userdata.
func (n *Names) askPodman(id, bundle string) about {
	if found, ok := n.podman[id]; ok || filepath.Base(bundle) != "userdata" {
		return found
	}
	if n.podman == nil {
		n.podman = map[string]about{}
	}
	for _, list := range []string{"containers.json", "volatile-containers.json"} {
		for _, c := range readJSON(bundle, "../../"+list).Array() {
			n.podman[c.Get("id").Str] = about{c.Get("names.0").Str, cmp.Or(gjson.Get(c.Get("metadata").Str, "image-name").Str, c.Get("image").Str)}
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
