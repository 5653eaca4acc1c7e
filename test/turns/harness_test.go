//go:build vm

// Package turns holds policies against no policy, where the kernel's own reclaim knows something that they do not.
package turns

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const mib = guest.MiB

// A setting is a policy and its controls. The zero value attaches nothing.
type setting struct {
	policy   string
	controls []string
}

var (
	none = setting{}
	auto = setting{policy: "auto"}
	mru  = setting{policy: "mru"}
)

func (s setting) String() string {
	if len(s.controls) > 0 {
		return s.policy + "+" + s.controls[0]
	} else if s.policy == "" {
		return "none"
	}
	return s.policy
}

// An outcome is what a cgroup has read and written, and what its policy says of that.
type outcome struct {
	read, written int64
	stats         engine.Stats
}

// run does some work under a setting, from a cold cache.
func (s setting) run(t *testing.T, in func(*testing.T) guest.Cgroup, work func(*testing.T, guest.Cgroup)) (o outcome) {
	t.Helper()
	if !t.Run(s.String(), func(t *testing.T) {
		guest.DropCaches(t)
		cgroup := in(t)
		var a guest.Attachment
		if s.policy != "" {
			a = cgroup.Control(t, s.policy, s.controls...)
		}
		work(t, cgroup)
		if o.read, o.written = cgroup.BytesRead(t), cgroup.BytesWritten(t); s.policy != "" {
			o.stats = a.InForce(t)
		}
		text, _ := json.Marshal(o.stats.Estimate)
		t.Logf("%d MiB read, %d written; %d and %d evictions; %s", o.read>>20, o.written>>20, o.stats.Evictions, o.stats.FallbackEvictions, text)
	}) {
		t.FailNow()
	}
	return o
}

// slowDir is on a disk where a saving pays.
func slowDir(t *testing.T) string { return guest.TimedDir(t, 2*time.Millisecond) }

func limit(bytes int64) func(*testing.T) guest.Cgroup {
	return func(t *testing.T) guest.Cgroup { return guest.NewCgroup(t, bytes) }
}

func loop(t *testing.T, w *guest.Worker, file string, passes int) {
	for range passes {
		w.Scan(t, file, guest.ReadSize)
	}
}

// expectTrue holds a saving against the two runs: it is right to a tenth of the kernel's reads, or absent with the reason.
func expectTrue(t *testing.T, s setting, got, kernel outcome) {
	t.Helper()
	saved, actual := got.stats.SavedBytes, kernel.read-got.read
	switch {
	case saved == nil && got.stats.Warning == "":
		t.Errorf("%s gives no saving, and no reason", s)
	case saved == nil:
	case max(*saved-actual, actual-*saved) > kernel.read/10, *saved > 0 && -actual > kernel.read*3/100:
		t.Errorf("%s shows a saving of %d MiB, and has saved %d", s, *saved>>20, actual>>20)
	}
}
