//go:build vm

package auto

import (
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

func TestFollowsTheWorkload(t *testing.T) {
	guest.ExpectFreed(t)
	b := newBox(t, newFile(t), "auto")
	if s := b.Active(t); s.Chosen != engine.KernelsOwn || *s.SavedBytes != 0 {
		t.Errorf("at the start: %s", describe(s))
	}
	first := b.loopUntilChosen(t, goodAtLoops...)
	expectLogged(t, `follows \w+: \w+ would have read [\d.]+ MiB where the kernel's own policy read [\d.]+.* id=`+b.ID)
	if cached := guest.Count(guest.Resident(t, b.file)); cached < cachePages*9/10 {
		t.Errorf("the change of course left %d pages cached", cached)
	}
	b.read(t, loop(1))
	share := float64(b.read(t, loop(3))) / (3 * loopPages * guest.PageSize)
	s := b.Active(t)
	t.Logf("a pass reads %.2f of the loop; %s", share, describe(s))
	if share > 0.45 || s.Evictions == 0 || s.Misses <= first.Misses {
		t.Error("want at most 0.45, and counters that carry on")
	}

	// No policy can read less than the window moves on.
	requests := drift(5)
	b.read(t, requests[:len(requests)*3/5])
	excess := float64(b.read(t, requests[len(requests)*3/5:])) / (2 * cachePages * guest.PageSize)
	s = b.InForce(t)
	t.Logf("the drifting window is read %.2f times; %s", excess, describe(s))
	if excess > 1.35 || s.Chosen == "mru" || s.Changes <= first.Changes {
		t.Error("want at most 1.35, on another course")
	}
}

func TestFollowsAScanWithReadAhead(t *testing.T) {
	const size = 96 * mib
	for name, dir := range map[string]string{"ext4": guest.Dir(t), "XFS": guest.XFS(t)} {
		t.Run(name, func(t *testing.T) {
			file, cgroup := guest.NewFile(t, dir, size), guest.NewCgroup(t, size*3/4)
			cgroup.SlowDisks(t)
			a, worker := cgroup.Attach(t, "auto"), cgroup.Worker(t)
			for pass := 0; pass < 30 && !slices.Contains(goodAtLoops, a.InForce(t).Chosen); pass++ {
				worker.Scan(t, file, guest.ReadSize)
			}
			share := cgroup.Loop(t, worker, file, size, 3)
			t.Logf("a pass reads %.2f of the file; %s", share, describe(a.InForce(t)))
			if share > 0.5+2*guest.WindowShare(t, size) {
				t.Error("want half at most, but for the read-ahead")
			}
		})
	}
}

func TestStandsAside(t *testing.T) {
	file := newFile(t)
	for name, requests := range map[string][]uint32{
		"all fits":              tracetest.Loop(cachePages * 9 / 10).Requests(4 * cachePages),
		"nothing is read twice": guest.Pages(0, 5*cachePages),
	} {
		t.Run(name, func(t *testing.T) {
			b := newBox(t, file, "auto")
			read, once := b.read(t, requests), int64(slices.Max(requests)+1)*guest.PageSize
			if s := b.Active(t); s.Chosen != engine.KernelsOwn || s.Changes != 0 || s.Evictions != 0 || *s.SavedBytes != 0 || read > once*101/100 {
				t.Errorf("read %d KiB of %d; %s", read>>10, once>>10, describe(s))
			}
		})
	}
}

func TestChoosesOnlyWhatIsAllowed(t *testing.T) {
	guest.Configure(t, `allowed_policies = ["auto", "lru", "fifo"]`)
	b := newBox(t, newFile(t), "auto")
	b.read(t, loop(4))
	if s := b.Active(t); s.Changes != 0 {
		t.Errorf("neither helps in a loop, yet: %s", describe(s))
	}
}

func TestChoosesACustomPolicyThatOptsIn(t *testing.T) {
	guest.Configure(t, `allowed_policies = ["auto", "newest", "reckless"]`)
	b := newBox(t, newFile(t), "auto")
	b.loopUntilChosen(t, "newest")
	expectLogged(t, `leaves reckless out of its choice.*not its own`)
	b.read(t, loop(1))
	if share := float64(b.read(t, loop(2))) / (2 * loopPages * guest.PageSize); share > 0.6 {
		t.Errorf("a pass reads %.2f of the loop; %s", share, describe(b.InForce(t)))
	}
}

func TestASwitchByTheUserEndsIt(t *testing.T) {
	b := newBox(t, newFile(t), "auto")
	b.loopUntilChosen(t, goodAtLoops...)
	b.Attachment = b.Attach(t, "lru")
	if s := b.Active(t); s.Chosen != "" || *s.SavedBytes != 0 || s.Misses != 0 {
		t.Errorf("after the switch: %s", describe(s))
	}
	b.read(t, loop(2))
	if share := float64(b.read(t, loop(2))) / (2 * loopPages * guest.PageSize); share < 0.95 {
		t.Errorf("a pass reads %.2f of the loop, which is not lru's doing", share)
	}
}
