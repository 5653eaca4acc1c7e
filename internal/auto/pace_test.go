package auto

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

var testHost = Host{Engine: engine.Portable, Unit: 6 * time.Microsecond, CPUs: 1}

// A reader is a thread that misses single pages, with some hits for each.
type reader struct {
	hitsPerMiss uint64
	// For each miss it waits and works for so long.
	wait, work time.Duration
}

// second returns the usage after one more.
func (r reader) second(u Usage) Usage {
	misses := uint64(time.Second / (r.wait + r.work))
	u.At, u.HasDisks = u.At.Add(time.Second), true
	u.Hits, u.Misses, u.Folios, u.Reclaimed = u.Hits+misses*r.hitsPerMiss, u.Misses+misses, u.Folios+misses, u.Reclaimed+misses
	u.ReadBytes, u.Reads, u.DiskWait = u.ReadBytes+misses*page.Size, u.Reads+misses, u.DiskWait+time.Duration(misses)*r.wait
	u.CPU, u.HostCPU = u.CPU+time.Duration(misses)*r.work, u.HostCPU+time.Duration(misses)*r.work
	return u
}

func (r reader) span(h Host) span { return new(tracker).advance(h, r.second(Usage{})) }

var (
	onSlowDisk    = reader{1, 2 * time.Millisecond, 30 * time.Microsecond}
	onInstantDisk = reader{1, 5 * time.Microsecond, 30 * time.Microsecond}
	busyDatabase  = reader{6, 10 * time.Microsecond, 500 * time.Microsecond}
)

func TestWhereAPolicyCouldPay(t *testing.T) {
	for name, c := range map[string]struct {
		reader
		want bool
	}{"slow disk": {onSlowDisk, true}, "instant disk": {onInstantDisk, false}, "busy CPU": {busyDatabase, false}} {
		s := c.span(testHost)
		if p := (prospect{s, testHost.breakEven(s), true}); p.couldPay() != c.want {
			t.Errorf("%s: it would have to save %.2f", name, p.breakEven)
		}
	}
}

func TestIdleCPUsAndLongWaitsLowerTheBar(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		micros := func(name string) time.Duration {
			return time.Duration(rapid.IntRange(1, 5000).Draw(t, name)) * time.Microsecond
		}
		r, roomy := reader{rapid.Uint64Max(100).Draw(t, "hits"), micros("wait"), micros("work")}, testHost
		roomy.CPUs = rapid.IntRange(2, 256).Draw(t, "CPUs")
		slower := reader{r.hitsPerMiss, 2 * r.wait, r.work}
		bar := min(testHost.breakEven(r.span(testHost)), 1)
		if min(roomy.breakEven(r.span(roomy)), 1) > bar*1.001 || min(testHost.breakEven(slower.span(testHost)), 1) > bar*1.001 {
			t.Fatalf("%+v has to save %.3f", r, bar)
		}
	})
}

func TestWritesAndDirectReadsAreNoWaitForTheCache(t *testing.T) {
	whole := onSlowDisk.span(testHost).held
	for name, change := range map[string]func(*Usage){
		"writes":       func(u *Usage) { u.Writes = 9 * u.Reads },
		"direct reads": func(u *Usage) { u.Reads, u.ReadBytes = 20*u.Reads, 20*u.ReadBytes },
	} {
		u := onSlowDisk.second(Usage{})
		change(&u)
		if got := new(tracker).advance(testHost, u).held; math.Abs(got/whole-0.1) > 0.02 {
			t.Errorf("beside %s, reads have taken %.2f s of %.2f", name, got, whole)
		}
	}
}

// unsampled is an auto whose sample brings nothing, so that it never finds a gain.
type unsampled struct {
	*Estimator
	usage Usage
}

func newUnsampled() *unsampled {
	u := &unsampled{New(engine.Auto, testHost, engine.NewEstimate(engine.Auto), nil, nil), Usage{At: time.Unix(1, 0)}}
	u.Restart(Memory{Cached: 5000})
	u.Meter(u.usage)
	return u
}

// run returns the share of so many seconds in which it has watched. That takes so much of the agent's CPU.
func (u *unsampled) run(r reader, seconds int, agent time.Duration, refaults bool) (watched float64) {
	for range seconds {
		before := u.usage.Misses
		if u.usage = r.second(u.usage); refaults {
			u.usage.Refaults += u.usage.Misses - before
		}
		if u.Attention() >= engine.Watching {
			watched, u.usage.Agent = watched+1/float64(seconds), u.usage.Agent+agent
		}
		u.Meter(u.usage)
	}
	return watched
}

func TestItRestsWhereNoGainCouldPay(t *testing.T) {
	u := newUnsampled()
	if watched := u.run(onInstantDisk, 100, 0, true); watched > 0 || u.Attention() != engine.Resting || *u.ReadBytes != u.usage.ReadBytes {
		t.Errorf("it has watched for %.2f of the time: %+v", watched, u.Report())
	}
	if u.run(onSlowDisk, 5, 0, true) == 0 {
		t.Error("it rests on when the disk has become slow")
	}
}

func TestAShortRunOnABusyCPUGetsNoLook(t *testing.T) {
	u := newUnsampled()
	u.host.Engine = engine.Kernel // Its policies are cheap enough to pay here.
	if early, late := u.run(onInstantDisk, 50, 0, true), u.run(onInstantDisk, 50, 0, true); early > 0 || late == 0 {
		t.Errorf("it has watched for %.2f of the time, and then %.2f", early, late)
	}
}

func TestTheIdleTimeBeforeARunLeavesNoCPUIdleInIt(t *testing.T) {
	u := newUnsampled()
	u.usage.At = u.usage.At.Add(10 * time.Second)
	if watched := u.run(onInstantDisk, 20, 0, true); watched > 0 {
		t.Errorf("it has watched for %.2f of the time", watched)
	}
}

func TestLooksInVainKeepToTheAllowance(t *testing.T) {
	const seconds, agent = 20_000, 200 * time.Millisecond
	u := newUnsampled()
	watched := u.run(onSlowDisk, seconds, agent, true)
	if cost := watched * agent.Seconds() * idleWeight; watched == 0 || cost > allowance*1.2 || u.Report().Verdict == engine.Gaining {
		t.Errorf("it has watched for %.3f of the time: %+v", watched, u.Report())
	}
}

func TestANewWorkloadEndsARest(t *testing.T) {
	u := newUnsampled()
	if u.run(onSlowDisk, 100, 200*time.Millisecond, false); u.Attention() != engine.Resting {
		t.Fatalf("after a stream: %+v", u.vigil)
	}
	if u.run(onSlowDisk, 10, 0, true) == 0 {
		t.Errorf("after a turnover of refaults: %+v", u.vigil)
	}
}

func TestAPolicyThatDoesNotDeliverIsLeft(t *testing.T) {
	u := newUnsampled()
	u.Chosen = "lru"
	if u.run(onSlowDisk, 10, time.Millisecond, true); u.check() != nil {
		t.Error("it is left within a turnover")
	}
	if u.run(onSlowDisk, 60, time.Millisecond, true); u.check() == nil {
		t.Errorf("it stays: %+v", u.course)
	}
}

func TestTheKernelsTurnsGetRarer(t *testing.T) {
	u, turnsAt := newUnsampled(), []int{}
	for second := range 3000 {
		u.Chosen, u.gained = "lru", 0.5
		if u.run(onSlowDisk, 1, 0, true); u.check() != nil && u.check().IsTurn {
			turnsAt = append(turnsAt, second)
			u.Follow(*u.check(), u.usage)
		}
	}
	if len(turnsAt) != 2 || turnsAt[1] < 4*turnsAt[0] {
		t.Errorf("they came after %v seconds", turnsAt)
	}
}
