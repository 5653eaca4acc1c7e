//go:build vm

package harm

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

// isolateAgent gives it a cgroup, which then has all of its memory, until the test ends.
func isolateAgent(tb testing.TB) guest.Cgroup {
	guest.StopAgent(tb, syscall.SIGTERM)
	tb.Cleanup(func() { guest.StartAgent(tb) })
	own := guest.NewCgroup(tb, 0)
	guest.StartAgentIn(tb, own)
	tb.Cleanup(func() { guest.StopAgent(tb, syscall.SIGTERM) })
	return own
}

func TestAnIdleAttachmentTakesUnderAMiBInAll(t *testing.T) {
	const count = 8
	agent := isolateAgent(t)
	attach := func(t *testing.T, policy string) {
		c := string(guest.NewCgroup(t, limit))
		guest.Run(t, "cachebpf", "attach", c, policy)
		t.Cleanup(func() { guest.Run(t, "cachebpf", "detach", c) })
	}
	// used waits for the agent to return the garbage of loading, and for the kernel to free what has been closed.
	used := func() (bytes int64) {
		for last := int64(math.MaxInt64); ; last = bytes {
			time.Sleep(2500 * time.Millisecond)
			if bytes = agent.Stat(t, "memory.stat", "kernel") + agent.Stat(t, "memory.stat", "anon"); bytes > last-mib/8 {
				return bytes
			}
		}
	}
	// What the first one brings is the host's: the probes, and the parsed driver.
	attach(t, "tinylfu")
	for _, policy := range []string{"auto", "s3fifo"} {
		before, kernelBefore := used(), agent.Stat(t, "memory.stat", "kernel")
		for range count {
			attach(t, policy)
		}
		each := (used() - before) / count
		t.Logf("%s takes %d KiB, of which %d are the kernel's", policy, each>>10, (agent.Stat(t, "memory.stat", "kernel")-kernelBefore)/count>>10)
		if each >= mib {
			t.Error("want under 1 MiB")
		}
	}
	if others := guest.Run(t, "pgrep", "--list-full", "--exact", "cachebpf"); strings.Contains(others, "\n") {
		t.Errorf("want only the agent, got:\n%s", others)
	}
}

// crowd is a host with as many attachments as the default config allows, of which some never stop missing.
type crowd struct {
	agent, containers guest.Cgroup
	all               []guest.Attachment
}

func newCrowd(tb testing.TB) crowd {
	// The busy readers leave no CPU idle, so a policy pays only for those that wait for their disk.
	const all, busy, waiting, size = 256, 48, 32, 18 * mib
	c := crowd{agent: isolateAgent(tb)}
	dir := guest.Dir(tb)
	guest.Cache(tb, "/usr/bin/busybox")
	// As on a real host, the containers together compete for the CPU with the agent and the operator.
	containers := guest.NewCgroup(tb, 0)
	c.containers = containers
	containers.SetCPUQuota(tb, 0)
	c.all = make([]guest.Attachment, all)
	var attaching sync.WaitGroup
	for part := range 8 {
		for i := part; i < all; i += 8 {
			c.all[i].Cgroup = containers.Child(tb, fmt.Sprint(i))
			c.all[i].Set(tb, "memory.max", fmt.Sprint(size*2/3))
		}
		attaching.Go(func() {
			for i := part; i < all; i += 8 {
				c.all[i] = c.all[i].Attach(tb, "auto")
			}
		})
	}
	attaching.Wait()
	var readers []*exec.Cmd
	for i, a := range c.all[:busy+waiting] {
		niceness := "19"
		if i >= busy {
			niceness = "0"
			a.Set(tb, "io.max", guest.Read(tb, "/sys/block/vdc/dev")+" rbps=1000000")
		}
		readers = append(readers, a.Command(tb, "nice", "-n", niceness, "busybox", "sh", "-c", `while :; do busybox dd if="$0" of=/dev/null bs=64k status=none; done`, guest.NewFile(tb, dir, size)))
	}
	for _, reader := range readers {
		must(tb, reader.Start())
		go reader.Wait() //nolint:errcheck // It is killed.
	}
	tb.Cleanup(func() { containers.Set(tb, "cgroup.kill", "1") })
	return c
}

// list counts the attachments by their state. Those that are suspended must have one of the reasons.
func (c crowd) list(tb testing.TB, reasons ...string) (states map[engine.State]int, saving int, bytes uint64) {
	var statuses []attach.Status
	must(tb, json.Unmarshal([]byte(guest.Run(tb, "cachebpf", "status", "--json")), &statuses))
	states = map[engine.State]int{}
	for _, s := range statuses {
		if states[s.State]++; s.Evictions > 0 {
			saving++
		}
		// The agent may have to wait for a disk that is held back, too.
		throttled := strings.Contains(s.Reason, "check its disk") && guest.Read(tb, s.Cgroup+"/io.max") != ""
		if bytes += s.MemoryBytes; !s.State.InForce() && !throttled && !slices.ContainsFunc(reasons, func(r string) bool { return strings.Contains(s.Reason, r) }) {
			tb.Fatalf("got %+v", s)
		}
	}
	if len(statuses) != len(c.all) {
		tb.Fatalf("%d of %d are listed", len(statuses), len(c.all))
	}
	return states, saving, bytes
}

func (c crowd) restart(tb testing.TB) {
	// QEMU often runs stale code if the probes are taken out of a function that its other CPU is busy in.
	c.containers.Set(tb, "cgroup.freeze", "1")
	guest.Eventually(tb, func() error {
		if c.containers.Stat(tb, "cgroup.events", "frozen") == 0 {
			return errors.New("the readers still run")
		}
		return nil
	})
	guest.StopAgent(tb, syscall.SIGKILL)
	c.containers.Set(tb, "cgroup.freeze", "0")
	guest.StartAgentIn(tb, c.agent)
}

func TestACrowdIsAnsweredForWithinTheBudget(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	c, budget := newCrowd(t), int64(config.Default().Limits.MaxMemoryBytes)
	var most int64
	await := func(what string, reached func(following int, counted uint64) bool) {
		guest.Eventually(t, func() error {
			states, following, counted := c.list(t)
			used := c.agent.Stat(t, "memory.stat", "kernel")
			t.Logf("%v, and %d follow a policy; status counts %d KiB, and the kernel %d", states, following, counted>>10, used>>10)
			if most = max(most, used); !reached(following, counted) {
				return errors.New("want " + what)
			}
			return nil
		})
	}
	await("miniatures that fill the budget", func(_ int, counted uint64) bool { return int64(counted) > budget*5/8 })
	await("one to follow a policy", func(following int, _ uint64) bool { return following > 0 })
	if most > budget {
		t.Errorf("the agent's kernel memory came to %d KiB, with a budget of %d", most>>10, budget>>10)
	}
	c.restart(t)
	guest.Eventually(t, func() error {
		if states, _, _ := c.list(t, "just taking it over"); states[engine.Suspended] > 0 {
			return fmt.Errorf("got %v", states)
		}
		return nil
	})
}

// BenchmarkCrowd gives the longest time that status takes for it, also while a new agent takes it over.
func BenchmarkCrowd(b *testing.B) {
	c := newCrowd(b)
	for _, phase := range []string{"s-running", "s-restarted"} {
		var longest time.Duration
		for range 10 {
			start := time.Now()
			states, _, _ := c.list(b, "just taking it over")
			longest = max(longest, time.Since(start))
			b.Log(time.Since(start), states)
		}
		b.ReportMetric(longest.Seconds(), phase)
		b.ReportMetric(float64(c.agent.Stat(b, "memory.stat", "kernel"))/mib, "MiB-kernel"+phase[1:])
		c.restart(b)
	}
	b.ReportMetric(0, "ns/op")
}
