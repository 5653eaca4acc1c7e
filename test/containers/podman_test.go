//go:build vm

package containers

import (
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

var podman = cli{"podman"}

// Each runtime with each driver, all at once, and each stopped in another way.
func TestPodman(t *testing.T) {
	cases := []struct {
		runtime, driver, policy string
		flags                   []string
		finish                  func(*testing.T, *container, status)
	}{
		{"crun", "systemd", "mru", nil, func(t *testing.T, c *container, s status) {
			c.run(t, "update", "--memory", "64m", "--memory-swap", "128m", c.name)
			if got := expectPolicy(t, string(leaf(s)), "mru").LimitBytes; got != 64*guest.MiB {
				t.Errorf("after the update, the limit is %d", got)
			}
			c.run(t, "restart", c.name)
			c.awaitStart(t, true)
			expectPolicy(t, c.name, "mru")
			c.run(t, "stop", c.name)
		}},
		{"crun", "cgroupfs", "lru", nil, func(t *testing.T, c *container, _ status) { c.run(t, "rm", "--force", c.name) }},
		{"runc", "systemd", "fifo", nil, func(t *testing.T, _ *container, s status) { kill(t, s) }},
		{"runc", "cgroupfs", "noop", []string{"--rm"}, func(t *testing.T, c *container, _ status) { c.run(t, "kill", c.name) }},
	}
	t.Run("together", func(t *testing.T) {
		for _, c := range cases {
			name := c.runtime + "-" + c.driver
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				ctr := cli{"podman", "--runtime", c.runtime, "--cgroup-manager", c.driver}.start(t, name, c.policy, c.flags...)
				s := ctr.expectPolicy(t, c.policy)
				if strings.HasSuffix(s.Cgroup, ".scope") != (c.driver == "systemd") {
					t.Errorf("the cgroup is %s", s.Cgroup)
				}
				c.finish(t, ctr, s)
				expectReleased(t, ctr.id)
			})
		}
	})
	expectNothingLeft(t)
}

// Only crun with systemd puts the processes in a subgroup, below the policy's cgroup.
// It runs alone, since other containers that start would take the agent's CPU.
func TestPodmanSubgroupFollowsThePolicy(t *testing.T) {
	c := cli{"podman", "--runtime", "crun", "--cgroup-manager", "systemd"}.start(t, "subgroup", "mru")
	s := c.expectPolicy(t, "mru")
	t.Run("loop", func(t *testing.T) {
		share := guest.Cgroup(s.Cgroup).Loop(t, leaf(s).Worker(t), guest.NewFile(t, c.dir, scanSize), scanSize, 1)
		t.Logf("the second pass read %.2f of the file", share)
		if share > 2.0/3 {
			t.Error("want at most two thirds")
		}
	})
	c.run(t, "rm", "--force", c.name)
	expectReleased(t, c.id)
}

// Podman's default runtime, crun, discards what a hook prints.
func TestPodmanShowsWhyItRefuses(t *testing.T) {
	expectFailure(t, podman.command("run", "--cgroups", "disabled", "--annotation", "cachebpf.policy=mru", guest.Image, "true"),
		"has no cgroup of its own", "start it with cgroups enabled")
	expectNothingLeft(t)
}
