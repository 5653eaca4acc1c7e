//go:build vm

// Package timed tests what auto does to a container's time. The guest's clock counts instructions, so a run takes the same time on any host.
package timed

import (
	"encoding/json"
	"math"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	mib = guest.MiB
	// The time that each disk takes for a request
	instant, quick, fast, slow = 5 * time.Microsecond, 125 * time.Microsecond, 500 * time.Microsecond, 2 * time.Millisecond
)

// An outcome is that of the measured part of a run.
type outcome struct {
	took, cpu time.Duration
	read      int64
	engine.Estimate
}

// measure runs what prepare returns, under a policy or "" for none. What prepare does itself is the warm-up.
func measure(t *testing.T, policy string, limit int64, prepare func(*testing.T, guest.Cgroup) (work func())) (o outcome) {
	t.Helper()
	if !t.Run("policy="+policy, func(t *testing.T) {
		guest.DropCaches(t)
		cgroup := guest.NewCgroup(t, limit)
		estimate := func() engine.Estimate { return engine.Estimate{} }
		if policy != "" {
			a := cgroup.Attach(t, policy)
			estimate = func() engine.Estimate { return a.InForce(t).Estimate }
		}
		used := func() time.Duration {
			return time.Duration(cgroup.Stat(t, "cpu.stat", "usage_usec"))*time.Microsecond + guest.CPUTime(t, guest.AgentPID())
		}
		// The agent's own start, and the load of the probes, are the host's and come once.
		for before := -time.Hour; guest.CPUTime(t, guest.AgentPID())-before > 5*time.Millisecond; time.Sleep(1500 * time.Millisecond) {
			before = guest.CPUTime(t, guest.AgentPID())
		}
		work := prepare(t, cgroup)
		before, read, cpu, start := estimate(), cgroup.BytesRead(t), used(), time.Now()
		work()
		o = outcome{time.Since(start), used() - cpu, cgroup.BytesRead(t) - read, estimate().Since(before)}
		text, _ := json.Marshal(o.Estimate)
		t.Logf("%v, %v of CPU, %d MiB read; %s", o.took, o.cpu, o.read>>20, text)
	}) {
		t.FailNow()
	}
	return o
}

func expectNoSlower(t *testing.T, got, kernel outcome) {
	t.Helper()
	ratio := got.took.Seconds() / kernel.took.Seconds()
	if t.Logf("auto takes %.3f times as long", ratio); ratio > 1.02 {
		t.Error("want at most 1.02")
	}
}

// expectSaving holds an estimate against two runs, to a tenth of the kernel's reads.
func expectSaving(t *testing.T, estimate engine.Estimate, got, kernel outcome) {
	t.Helper()
	off := float64(*estimate.SavedBytes-(kernel.read-got.read)) / float64(kernel.read)
	if t.Logf("a saving of %d MiB is off by %+.1f%% of the kernel's reads", *estimate.SavedBytes>>20, 100*off); math.Abs(off) > 0.1 {
		t.Error("want at most 10%")
	}
}
