//go:build vm

package kubernetes

import (
	"errors"
	"os/exec"
	"testing"

	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/test/guest"
)

// The plugin dies while it gives one container its policy and frees that of another.
func TestCrashOfThePlugin(t *testing.T) {
	guest.WithEachEngine(t, func(t *testing.T) {
		must(t, manager(t).Sweep())
		n := newFullNode(t)
		running := n.add(t, 0)
		defer n.start(t)()
		guest.AtEachStep(t, []string{"cachebpf-nri"}, func(crash *guest.Crash) {
			stopped := guest.NewCgroup(t, 0)
			_, err := manager(t).Attach(record.Target{Cgroup: string(stopped)}, request.Request{Policy: "noop"})
			must(t, err)
			stopped.Remove(t)

			doomed := startPluginWith(t, func(cmd *exec.Cmd) { crash.Start(t, cmd) }, "-socket", n.socket)
			guest.Eventually(t, func() error {
				if crash.Happened() == "" && (doomed.logged(t, "caught up") == 0 || heldByEngines(t) > 1) {
					return errors.New("the plugin is still at work")
				}
				return nil
			})
			doomed.kill()

			next := startPlugin(t, "-socket", n.socket)
			next.awaitLog(t, "caught up", 1)
			wantPolicies(t, policyOf{"default/pod/0": "fifo"})
			next.kill()
			must(t, manager(t).Detach(n.containers[0].Id))
		})
		running.Remove(t)
	})
}
