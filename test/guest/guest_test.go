//go:build vm

package guest

import (
	"slices"
	"testing"
	"time"
)

func TestMain(m *testing.M) { Main(m) }

// Every other suite measures with these helpers.
func TestReadsAreCountedOnceAndCached(t *testing.T) {
	const size = 8 * MiB
	for name, dir := range map[string]func(testing.TB) string{"ext4": Dir, "xfs": XFS} {
		t.Run(name, func(t *testing.T) {
			file, cgroup := NewFile(t, dir(t), size), NewCgroup(t, 64*MiB)
			if slices.Contains(Resident(t, file), true) {
				t.Error("a new file is cached")
			}
			Run(t, "dd", "if=/dev/null") // caches dd itself, outside the cgroup
			for range 2 {
				cgroup.Run(t, "dd", "if="+file, "of=/dev/null", "bs=1M")
				if got := cgroup.BytesRead(t); got < size || got > size+MiB {
					t.Errorf("read %d bytes from disk, want about %d", got, size)
				}
			}
			if got := cgroup.Stat(t, "memory.stat", "file"); got < size-MiB {
				t.Errorf("the cgroup caches %d bytes, want about %d", got, size)
			}
			if slices.Contains(Resident(t, file), false) {
				t.Error("a file that was read is not cached")
			}
			DropCaches(t)
			if slices.Contains(Resident(t, file), true) {
				t.Error("the file is cached after DropCaches")
			}
		})
	}
}

func TestSettingsAreRestored(t *testing.T) {
	state := func() []string {
		return []string{Read(t, "/sys/kernel/mm/lru_gen/enabled"), Read(t, "/proc/swaps")}
	}
	SetMGLRU(t, true)
	before := state()
	t.Run("changed", func(t *testing.T) {
		SetMGLRU(t, false)
		Swap(t)
		if now := state(); now[0] == before[0] || now[1] == before[1] {
			t.Errorf("%q became %q", before, now)
		}
	})
	if after := state(); !slices.Equal(after, before) {
		t.Errorf("got %q, want %q", after, before)
	}
}

// Every time limit in a guest rests on this. The RTC is the host's clock.
func TestClockKeepsTheHostsTime(t *testing.T) {
	const slack = 3 // seconds: the RTC has no fractions, at boot or now
	before := time.Now().Unix()
	host := number(t, Read(t, "/sys/class/rtc/rtc0/since_epoch"))
	if after := time.Now().Unix(); host < before-slack || host > after+slack {
		t.Errorf("the guest's clock is %d seconds ahead of the host's", before-host)
	}
}
