package container

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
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

// spec is the part of a bundle's config.json that leads to a name.
type spec struct {
	Annotations map[string]string `json:"annotations"`
	Mounts      []struct {
		Source string `json:"source"`
	} `json:"mounts"`
}

// Of returns what its runtime calls a container now, or "" if that is unknown.
// Without a bundle it looks in the default places.
func (n *Names) Of(id, bundle string) string {
	if bundle == "" {
		bundle = findBundle(id)
	}
	var s spec
	if bundle == "" || !readJSON(filepath.Join(bundle, "config.json"), &s) {
		return ""
	}
	if name := dockerName(id, s); name != "" {
		return name
	}
	if name := criName(s.Annotations); name != "" {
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
func dockerName(id string, s spec) string {
	for _, mount := range s.Mounts {
		var config struct{ Name string }
		dir := filepath.Dir(mount.Source)
		if strings.HasSuffix(dir, "/containers/"+id) && readJSON(filepath.Join(dir, "config.v2.json"), &config) {
			return strings.TrimPrefix(config.Name, "/")
		}
	}
	return ""
}

// criName returns NAMESPACE/POD/CONTAINER from containerd's or CRI-O's annotations.
func criName(annotations map[string]string) string {
	for _, keys := range [][3]string{
		{"io.kubernetes.cri.sandbox-namespace", "io.kubernetes.cri.sandbox-name", "io.kubernetes.cri.container-name"},
		{"io.kubernetes.pod.namespace", "io.kubernetes.pod.name", "io.kubernetes.container.name"},
	} {
		if name := annotations[keys[2]]; name != "" {
			return annotations[keys[0]] + "/" + annotations[keys[1]] + "/" + name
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
		var containers []struct {
			ID    string   `json:"id"`
			Names []string `json:"names"`
		}
		readJSON(filepath.Join(bundle, "..", "..", list), &containers)
		for _, c := range containers {
			if len(c.Names) > 0 {
				n.podman[c.ID] = c.Names[0]
			}
		}
	}
	return n.podman[id]
}

func readJSON(path string, into any) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxFileBytes {
		return false
	}
	data, err := os.ReadFile(path)
	return err == nil && json.Unmarshal(data, into) == nil
}
