package container

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var id = strings.Repeat("ab", 32)

// tree writes files in whose names and contents ID and ROOT are filled in.
func tree(t *testing.T, files map[string]string) string {
	t.Helper()
	root := t.TempDir()
	fill := strings.NewReplacer("ID", id, "ROOT", root).Replace
	for name, content := range files {
		path := filepath.Join(root, fill(name))
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(fill(content)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func TestRunning(t *testing.T) {
	for _, dir := range []string{
		"system.slice/docker-ID.scope", "docker/ID", "machine.slice/libpod-ID.scope", "libpod_parent/libpod-ID",
		"kubepods.slice/pod.slice/cri-containerd-ID.scope", "kubepods/pod/crio-ID",
	} {
		root := tree(t, map[string]string{
			dir + "/cgroup.events":                               "populated 1\n",
			dir + "/docker/ID/cgroup.events":                     "populated 1\n",
			"machine.slice/libpod-conmon-ID.scope/cgroup.events": "populated 1\n",
			"stopped/ID/cgroup.events":                           "populated 0\n",
		})
		want := []Container{{ID: id, Cgroup: filepath.Join(root, strings.Replace(dir, "ID", id, 1))}}
		if diff := cmp.Diff(want, Running(root)); diff != "" {
			t.Errorf("%s: %s", dir, diff)
		}
	}
}

func TestNames(t *testing.T) {
	const spec = "store/ID/userdata/config.json"
	for want, files := range map[string]map[string]string{
		"docker": {
			spec:                                `{"mounts": [{"source": "proc"}, {"source": "ROOT/data/containers/ID/hostname"}]}`,
			"data/containers/ID/config.v2.json": `{"ID": "ID", "Name": "/docker"}`,
		},
		"podman":    {spec: "{}", "store/containers.json": `[{"id": "other", "names": ["no"]}, {"id": "ID", "names": ["podman"]}]`},
		"podman-rm": {spec: "{}", "store/volatile-containers.json": `[{"id": "ID", "names": ["podman-rm"]}]`},
		"shop/db-0/db": {spec: `{"annotations": {"io.kubernetes.cri.sandbox-namespace": "shop",
			"io.kubernetes.cri.sandbox-name": "db-0", "io.kubernetes.cri.container-name": "db"}}`},
		"": {spec: `{"mounts": [{"source": "ROOT/volume/hostname"}]}`, "volume/config.v2.json": `{"Name": "/forged"}`},
	} {
		if got := new(Names).Of(id, filepath.Join(tree(t, files), "store", id, "userdata")); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
