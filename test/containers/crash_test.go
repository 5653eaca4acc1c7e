//go:build vm

package containers

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/test/guest"
)

// runAndCrash runs a container, and then does what Docker or Podman would after a failure.
func runAndCrash(t *testing.T, crash *guest.Crash) (output string) {
	b := newBundle(t, "policy=fifo")
	var out bytes.Buffer
	cmd := b.command(t, "crun", "run")
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &out, &out, 30*time.Second
	crash.Start(t, cmd)
	_ = cmd.Wait()
	_ = b.command(t, "crun", "delete", "--force").Run()
	guest.Cgroup("/sys/fs/cgroup/" + b.id).Remove(t)
	return out.String()
}

// expectConvergence runs one more container, and nothing of cachebpf's by hand.
func expectConvergence(t *testing.T) {
	guest.Eventually(t, func() error {
		guest.Output(t, newBundle(t, "policy=fifo").command(t, "crun", "run"))
		time.Sleep(time.Second)
		if found := leftovers(); len(found) > 0 {
			return fmt.Errorf("left over: %q", found)
		}
		return nil
	})
}

func TestCrashOfTheHook(t *testing.T) {
	guest.WithEachEngine(t, func(t *testing.T) {
		guest.AtEachStep(t, []string{"cachebpf"}, func(crash *guest.Crash) {
			if out := runAndCrash(t, crash); strings.Contains(out, ran) == strings.Contains(crash.Happened(), "createRuntime") {
				t.Errorf("a container must run if, and only if, its first hook has finished; got %q, and the log has:\n%s", out,
					guest.Run(t, "journalctl", "--no-pager", "-n", "30", "-t", "cachebpf", "-t", "cachebpf-agent"))
			}
		})
		expectConvergence(t)
	})
}

func TestCrashOfTheRuntime(t *testing.T) {
	guest.WithEachEngine(t, func(t *testing.T) {
		guest.AtEachStep(t, []string{"cachebpf", "cachebpf-runc"}, func(crash *guest.Crash) {
			crash.KillCommand = true
			runAndCrash(t, crash)
		})
		expectConvergence(t)
	})
}

func TestCrashOfDaemons(t *testing.T) {
	guest.WithEachEngine(t, func(t *testing.T) {
		c := docker.start(t, "sturdy-"+guest.Engine(), "mru", "--restart", "always")
		before := c.expectPolicy(t, "mru")
		docker.run(t, "pause", c.name)
		expectPolicy(t, c.name, "mru")
		docker.run(t, "unpause", c.name)
		guest.Run(t, "systemctl", "daemon-reload")
		guest.Run(t, "systemctl", "restart", "containerd")

		// While /run is full, the policy can be looked at but not replaced.
		const filler = "/run/filler"
		_, _ = guest.Try("sh", "-c", `fallocate -l $(df -B1 --output=avail /run | tail -1) $0; cat /dev/zero >>$0`, filler)
		_, err := guest.Try("cachebpf", "attach", c.id, "lru")
		after := report(t, "status", c.id)[0]
		must(t, os.Remove(filler))
		if err == nil || after.Policy != "mru" || after.State != "active" || after.Misses < before.Misses {
			t.Errorf("the switch ended with %v, and the status is %+v", err, after)
		}

		// The next dockerd ends the container, and starts it again.
		guest.Run(t, "systemctl", "kill", "--signal=KILL", "--kill-whom=main", "docker.service")
		c.awaitStart(t, true)
		expectPolicy(t, c.id, "mru")
		docker.run(t, "rm", "--force", c.name)
		expectNothingLeft(t)
	})
}
