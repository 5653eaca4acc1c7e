//go:build vm

package kubernetes

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

const useHook = "oci_hook = '/usr/local/bin/cachebpf'"

// The older containerd goes first, since the newer one migrates its database.
func TestContainerd17(t *testing.T) {
	t.Run("directory", func(t *testing.T) { testPluginDirectory(t, node{dir: containerd17}) })
	t.Run("external", func(t *testing.T) { testExternal(t, node{dir: containerd17, external: true}) })
	t.Run("hook", func(t *testing.T) { testOCIHook(t, node{dir: containerd17, external: true}) })
}

func TestContainerd2(t *testing.T) {
	t.Run("directory", func(t *testing.T) { testPluginDirectory(t, node{dir: containerd2, forbidHooks: true}) })
	t.Run("external", func(t *testing.T) { testExternal(t, node{dir: containerd2, external: true, forbidHooks: true}) })
	t.Run("daemonset", func(t *testing.T) { testDaemonSet(t, node{dir: containerd2, external: true}) })
}

// testPluginDirectory runs the plugin as "cachebpf install" has set it up.
func testPluginDirectory(t *testing.T, n node) {
	n.pluginConfig = "allowed_namespaces = ['team']\n[namespace_policies]\nbatch = 'lru'\n"
	n.start(t)
	team := runPod(t, "team", "web", annotations{
		"cachebpf.policy":                  "mru",
		"cachebpf.policy/container.db":     "FIFO",
		"cachebpf.policy/container.plain":  "none",
		"cachebpf.policy/container.broken": "mur",
	}, nil)
	ids := team.run(t, "app", "db", "plain")
	team.wantAttachedFirst(t, "app", ids[0])
	team.wantAttachedFirst(t, "db", ids[1])
	team.wantRefusal(t, "broken", "unknown policy")

	batch := runPod(t, "batch", "job", annotations{"cachebpf.policy/container.greedy": "mru"}, nil)
	batch.wantRefusal(t, "greedy", "may not choose")
	batch.run(t, "step")
	// Nothing else has one: neither "plain" nor the pause containers.
	wantPolicies(t, policyOf{"team/web/app": "mru", "team/web/db": "fifo", "batch/job/step": "lru"})

	guest.Run(t, "crictl", "stop", "--timeout=0", ids[1])
	wantPolicies(t, policyOf{"team/web/app": "mru", "batch/job/step": "lru"})

	// A restart brings back a missing policy, and respects a live switch.
	must(t, manager(t).Detach(ids[0]))
	guest.Run(t, "cachebpf", "attach", "batch/job/step", "fifo")
	n.start(t)
	wantPolicies(t, policyOf{"team/web/app": "mru", "batch/job/step": "fifo"})
	if plugins := strings.Fields(guest.Run(t, "pgrep", "-x", "50-cachebpf")); len(plugins) != 1 {
		t.Errorf("plugin processes after a restart: %q", plugins)
	}
}

func testExternal(t *testing.T, n node) {
	n.start(t)
	must(t, manager(t).Sweep())
	p := runPod(t, "default", "web", annotations{"cachebpf.policy/pod": "mru"}, nil)
	early := p.run(t, "early")[0]
	wantPolicies(t, nil)

	t.Log("the plugin starts late")
	plugin := startPlugin(t)
	wantPolicies(t, policyOf{"default/web/early": "mru"})

	t.Log("containerd restarts, and then an attach is slow")
	n.start(t)
	plugin.awaitLog(t, "caught up", 2)
	slow := p.create(t, p.witness("slow"))
	release := stallAttaching(t)
	start := exec.Command("crictl", "start", slow)
	must(t, start.Start())
	plugin.awaitLog(t, "holding the container", 1)
	// Once runc is there to start it, only the hold keeps the container from running.
	guest.Eventually(t, func() error { return exec.Command("pgrep", "-f", "runc .* start "+slow).Run() })
	if _, err := os.Stat(filepath.Join(p.out, "slow")); err == nil {
		t.Error("the container ran while its policy was still waiting")
	}
	release()
	must(t, start.Wait())
	p.wantAttachedFirst(t, "slow", slow)

	t.Log("the plugin is killed, and misses a stop")
	plugin.kill()
	guest.Run(t, "crictl", "stop", "--timeout=0", early)
	var args []string
	if n.forbidHooks {
		args = []string{"-config", writeConfig(t, useHook)}
	}
	startPlugin(t, args...).awaitLog(t, "caught up", 1)
	wantPolicies(t, policyOf{"default/web/slow": "mru"})
	if n.forbidHooks {
		// So the ban was in force while all the above worked.
		p.wantRefusal(t, "hooked", "hook")
	}
}

// testOCIHook takes the path that the plugin takes under CRI-O.
func testOCIHook(t *testing.T, n node) {
	n.start(t)
	must(t, manager(t).Sweep())
	plugin := startPlugin(t, "-config", writeConfig(t, useHook))
	plugin.awaitLog(t, "caught up", 1)
	p := runPod(t, "default", "web", annotations{"cachebpf.policy/container.app": "mru"}, nil)
	id := p.create(t, p.witness("app"))

	// With the plugin gone, only the hook can attach and detach.
	plugin.kill()
	guest.Run(t, "crictl", "start", id)
	p.wantAttachedFirst(t, "app", id)
	wantPolicies(t, policyOf{"default/web/app": "mru"})
	guest.Run(t, "crictl", "stop", "--timeout=0", id)
	wantPolicies(t, nil)
}

func writeConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "nri.toml")
	write(t, path, fmt.Sprintln(text))
	return path
}
