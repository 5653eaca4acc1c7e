//go:build vm

// Package kubernetes tests the NRI plugin under real containerd, through crictl.
package kubernetes

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestMain(m *testing.M) { guest.Main(m) }

type (
	object      = map[string]any
	annotations = map[string]string
	// policyOf maps NAMESPACE/POD/CONTAINER to a policy.
	policyOf = map[string]string
)

// containerdConfig is patient, as a busy emulated guest can stall for seconds.
// The plugin's own deadlines do not grow with it.
const containerdConfig = `version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "docker.io/library/cachebpf-pause:latest"
[plugins."io.containerd.nri.v1.nri"]
disable = false
plugin_registration_timeout = "60s"
plugin_request_timeout = "60s"
`

// node is how containerd is set up.
type node struct {
	// dir holds containerd and its shim.
	dir string
	// external leaves the plugin directory empty.
	external bool
	// pluginConfig is the config of the plugin in that directory.
	pluginConfig string
	forbidHooks  bool
}

const (
	containerd17 = "/usr/bin"
	containerd2  = job.Tools + "/containerd2"
)

// start starts containerd, or restarts it. Pods go on running.
func (n node) start(t *testing.T) {
	t.Helper()
	config := containerdConfig
	if n.external {
		config += "plugin_path = \"/nonexistent\"\n"
	}
	if n.forbidHooks {
		config += "[plugins.\"io.containerd.nri.v1.nri\".default_validator]\nenable = true\nreject_oci_hook_adjustment = true\n"
	}
	write(t, "/etc/containerd/config.toml", config)
	write(t, "/etc/nri/conf.d/cachebpf.conf", n.pluginConfig)
	const dropIn = "/run/systemd/system/containerd.service.d/test.conf"
	unit := fmt.Sprintf("[Service]\nEnvironment=PATH=%[1]s:/usr/sbin:/usr/bin\nExecStart=\nExecStart=%[1]s/containerd\n", n.dir)
	if current, _ := os.ReadFile(dropIn); string(current) != unit {
		write(t, dropIn, unit)
		guest.Run(t, "systemctl", "daemon-reload")
	}
	guest.Run(t, "systemctl", "restart", "containerd")
	wantVersion := map[string]string{containerd17: "1.7.", containerd2: "2."}[n.dir]
	guest.Eventually(t, func() error {
		out, err := guest.Try("crictl", "version")
		if _, version, _ := strings.Cut(out, "RuntimeVersion:"); !strings.HasPrefix(strings.TrimLeft(version, " v"), wantVersion) {
			return fmt.Errorf("want containerd %s: %s (%w)", wantVersion, out, err)
		}
		return nil
	})
}

var must = guest.Must

func write(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	guest.Write(t, path, text)
}

func writeJSON(t *testing.T, value any) string {
	t.Helper()
	data, err := json.Marshal(value)
	must(t, err)
	path := filepath.Join(t.TempDir(), "config.json")
	write(t, path, string(data))
	return path
}

// The namespace modes of the CRI.
const (
	ownNamespace  = 1
	nodeNamespace = 2
)

type pod struct {
	id, config string
	// out is /out in its containers.
	out string
}

func runPod(t *testing.T, namespace, name string, asked annotations, security object) pod {
	t.Helper()
	if security == nil {
		security = object{"namespace_options": object{"network": nodeNamespace, "pid": ownNamespace}}
	}
	p := pod{out: t.TempDir(), config: writeJSON(t, object{
		"metadata":    object{"name": name, "namespace": namespace, "uid": name},
		"annotations": asked,
		"linux":       object{"security_context": security},
	})}
	p.id = guest.Run(t, "crictl", "runp", p.config)
	t.Cleanup(func() {
		if t.Failed() {
			log, _ := guest.Try("journalctl", "--no-pager", "-n", "60", "-t", "cachebpf-nri", "-t", "cachebpf", "-t", "containerd")
			t.Log(log)
		}
		guest.Run(t, "crictl", "rmp", "--force", p.id)
	})
	return p
}

// witness is a container whose first act is to copy out the attachments' records.
func (p pod) witness(name string) object {
	return object{
		"metadata": object{"name": name},
		"image":    object{"image": guest.Image},
		"command":  []string{"sh", "-c", "cat /state/attachments/*/record.json >/out/.$0; mv /out/.$0 /out/$0; exec sleep 1d", name},
		"mounts": []object{
			{"host_path": filepath.Dir(record.Dir), "container_path": "/state", "readonly": true},
			{"host_path": p.out, "container_path": "/out"},
		},
		"linux": object{
			"resources":        object{"memory_limit_in_bytes": 64 * guest.MiB},
			"security_context": object{"namespace_options": object{"network": nodeNamespace, "pid": ownNamespace}},
		},
	}
}

func (p pod) create(t *testing.T, container object) string {
	t.Helper()
	return guest.Run(t, "crictl", "create", "--no-pull", p.id, writeJSON(t, container), p.config)
}

// run starts witnesses, and returns their ids.
func (p pod) run(t *testing.T, names ...string) (ids []string) {
	t.Helper()
	for _, name := range names {
		ids = append(ids, p.create(t, p.witness(name)))
	}
	guest.Run(t, "crictl", append([]string{"start"}, ids...)...)
	return ids
}

// wantRefusal checks that a container cannot be created, and why.
func (p pod) wantRefusal(t *testing.T, name, words string) {
	t.Helper()
	out, err := guest.Try("crictl", "create", "--no-pull", p.id, writeJSON(t, p.witness(name)), p.config)
	if err == nil || !strings.Contains(out, words) {
		t.Errorf("creating %s: %v: %s; want a refusal with %q", name, err, out, words)
	}
}

// wantAttachedFirst checks that a witness had its policy before it ran.
func (p pod) wantAttachedFirst(t *testing.T, name, id string) {
	t.Helper()
	path := filepath.Join(p.out, name)
	guest.Eventually(t, func() error { _, err := os.Stat(path); return err })
	if seen := guest.Read(t, path); !strings.Contains(seen, id) {
		t.Errorf("%s ran before its policy was attached; it saw %q", name, seen)
	}
}

func manager(t *testing.T) *attach.Manager {
	t.Helper()
	m, err := attach.Open()
	must(t, err)
	return m
}

// wantPolicies waits until these are all that the records and the engines hold.
func wantPolicies(t *testing.T, want policyOf) {
	t.Helper()
	guest.Eventually(t, func() error {
		if held := heldByEngines(t); held != len(want) {
			return fmt.Errorf("the engines hold %d attachments, want %d", held, len(want))
		}
		list, err := manager(t).List()
		must(t, err)
		got := policyOf{}
		for _, status := range list {
			if got[status.Name] = status.Policy; status.State != "active" {
				return fmt.Errorf("%s is %s: %s", status.Name, status.State, status.Reason)
			}
		}
		if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
			return fmt.Errorf("policies (-want +got):\n%s", diff)
		}
		return nil
	})
}

func heldByEngines(t *testing.T) (count int) {
	t.Helper()
	for _, e := range attach.Engines(0) {
		if e.Name() == guest.Engine() {
			ids, err := e.List()
			must(t, err)
			count += len(ids)
		}
	}
	return count
}

// stallAttaching makes every new attachment wait, by taking the lock that admits it.
func stallAttaching(t *testing.T) (release func()) {
	t.Helper()
	must(t, os.MkdirAll(record.Dir, 0o700))
	dir, err := os.Open(record.Dir)
	must(t, err)
	must(t, syscall.Flock(int(dir.Fd()), syscall.LOCK_EX))
	release = func() { dir.Close() }
	t.Cleanup(release)
	return release
}

// externalPlugin is a cachebpf-nri that connects by itself.
type externalPlugin struct {
	cmd *exec.Cmd
	log string
}

func startPlugin(t *testing.T, args ...string) externalPlugin {
	t.Helper()
	return startPluginWith(t, func(cmd *exec.Cmd) { must(t, cmd.Start()) }, args...)
}

func startPluginWith(t *testing.T, start func(*exec.Cmd), args ...string) externalPlugin {
	t.Helper()
	p := externalPlugin{exec.Command("cachebpf-nri", args...), filepath.Join(t.TempDir(), "log")}
	log, err := os.Create(p.log)
	must(t, err)
	defer log.Close()
	p.cmd.Stderr = log
	start(p.cmd)
	t.Cleanup(func() {
		if p.kill(); t.Failed() {
			t.Log(guest.Read(t, p.log))
		}
	})
	return p
}

func (p externalPlugin) kill() {
	_ = p.cmd.Process.Kill() // It may be dead already.
	_ = p.cmd.Wait()
}

func (p externalPlugin) logged(t *testing.T, words string) int {
	return strings.Count(guest.Read(t, p.log), words)
}

func (p externalPlugin) awaitLog(t *testing.T, words string, times int) {
	t.Helper()
	guest.Eventually(t, func() error {
		if got := p.logged(t, words); got < times {
			return fmt.Errorf("the plugin logged %q %d times, want %d", words, got, times)
		}
		return nil
	})
}
