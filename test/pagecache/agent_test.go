//go:build vm

package pagecache

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestAttachmentsOutlastProbesThatFailToLoad(t *testing.T) {
	file, a := guest.NewFile(t, guest.Dir(t), tooBig), guest.NewCgroup(t, limit).Attach(t, "mru")
	expect := func(state engine.State, reason string) {
		guest.Eventually(t, func() error {
			if s := a.Stats(t); s.State != state || !strings.Contains(s.Reason, reason) {
				return fmt.Errorf("got %+v", s)
			}
			return nil
		})
	}
	t.Run("without the kernel's types", func(t *testing.T) {
		guest.StopAgent(t, syscall.SIGTERM)
		forgeKernelTypes(t, func(_, names []byte) { clear(names) })
		guest.StartAgent(t)
		expect(engine.Suspended, "keeps trying: the page cache probes")
	})
	expect(engine.Active, "")
	a.Loop(t, a.Worker(t), file, tooBig, 1)
	if s := a.Active(t); s.Evictions <= s.FallbackEvictions {
		t.Errorf("got %+v", s)
	}
}

// A reader that wakes up preempts another on its CPU, now and then inside the probe.
func TestSkippedProbesCountAsLost(t *testing.T) {
	preempt := guest.Mount(t, "-t", "debugfs", "debugfs") + "/sched/preempt"
	usual := regexp.MustCompile(`\((\w+)\)`).FindStringSubmatch(guest.Read(t, preempt))[1]
	guest.Write(t, preempt, "full")
	defer guest.Write(t, preempt, usual)
	// With no queue, nothing else can be lost.
	file, a := guest.NewFile(t, guest.Dir(t), fits), guest.NewCgroup(t, limit).Attach(t, "observe")
	before := api.AskVitals().LostEvents
	busy := a.Command(t, "taskset", "1", "sh", "-c", `while :; do dd if="$0" of=/dev/null bs=4k status=none; done`, file)
	must(t, busy.Start())
	defer func() { _, _ = busy.Process.Kill(), busy.Wait() }()
	waker := a.Worker(t)
	waker.Pin(t)
	guest.Run(t, "chrt", "--fifo", "--pid", "1", fmt.Sprint(waker.PID()))
	guest.Eventually(t, func() error {
		waker.ScanSteadily(t, file, time.Millisecond)
		if s, host := a.Active(t), api.AskVitals().LostEvents-before; s.LostEvents == 0 || host == 0 {
			return fmt.Errorf("the host has lost %d events, and the cgroup has %+v", host, s)
		}
		return nil
	})
}
