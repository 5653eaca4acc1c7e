//go:build vm

package turns

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestASecondRunBeginsWithTheLastChoice(t *testing.T) {
	const size = 48 * mib
	file, parent := guest.NewFile(t, slowDir(t), size), guest.NewCgroup(t, 0)
	totalsBefore, err := history.Dir.Totals()
	guest.Must(t, err)
	var ids []string
	var saved int64
	// Each run has a cgroup of its own, of the same name.
	job := func(passes int) (read int64) {
		t.Run(fmt.Sprint(passes, " passes"), func(t *testing.T) {
			guest.Uncache(t, file)
			c := parent.Child(t, "job")
			defer c.Remove(t)
			c.Set(t, "memory.max", fmt.Sprint(40*mib))
			a := c.Attach(t, "auto")
			loop(t, c.Worker(t), file, passes)
			s := a.InForce(t)
			read, saved, ids = c.BytesRead(t), saved+*s.SavedBytes, append(ids, a.ID)
			t.Logf("%d MiB read; %s: %s", read>>20, s.Chosen, s.Evidence)
			if len(ids) == 2 && (s.Changes != 1 || !strings.Contains(s.Evidence, "the last choice for cgroup:")) {
				t.Error("it has not begun with the last choice")
			}
		})
		return read
	}
	job(3)
	if read := job(2); read > size*14/10 {
		t.Errorf("two passes have read %.2f times the file", float64(read)/size)
	}

	summary := regexp.MustCompile(`ended: read [\d.]+ MiB, saved [1-9][\d.]+ MiB \(\d+%\) and [\d.]+ s, cost [\d.]+ s of CPU" id=` + ids[1])
	guest.Eventually(t, func() error {
		totals, err := history.Dir.Totals()
		if grown := totals.SavedBytes - totalsBefore.SavedBytes; err != nil || grown < saved*9/10 || grown > saved*11/10 {
			return fmt.Errorf("the totals are %+v, after a saving of %d: %w", totals, saved, err)
		} else if log := guest.Read(t, guest.AgentLog); !summary.MatchString(log) {
			return fmt.Errorf("the agent's log lacks %s:\n%s", summary, log)
		}
		return nil
	})
	for command, want := range map[string]string{"status": "With those that have ended", "metrics": "cachebpf_host_saved_bytes "} {
		if out := guest.Run(t, "cachebpf", command); !strings.Contains(out, want) {
			t.Errorf("%s lacks %q:\n%s", command, want, out)
		}
	}
}

func TestANewPolicyLearnsWhichPagesWereReused(t *testing.T) {
	const cache = 16 * mib / guest.PageSize
	dir := slowDir(t)
	hot, cold := guest.NewFile(t, dir, 4*mib), guest.NewFile(t, dir, 64*mib)
	uses := 4
	if guest.Kernel() == job.Stock618 || guest.Kernel() == job.StockLatest {
		uses = 6 // Their MGLRU marks a page as re-used only from its fifth use.
	}
	guest.WithEachLRU(t, func(t *testing.T) {
		for _, before := range []string{"", "lru"} {
			t.Run("after "+before, func(t *testing.T) {
				guest.DropCaches(t)
				c := guest.NewCgroup(t, 20*mib)
				if before != "" {
					c.Attach(t, before)
				}
				w := c.Worker(t)
				w.ReadAgain(t, hot, guest.Pages(0, cache/4), uses)
				w.Read(t, cold, guest.Pages(0, cache/2))
				a := c.Attach(t, "s3fifo")
				w.ReadInStep(t, a, cold, guest.Pages(cache/2, 2*cache))
				if share := guest.ResidentShare(t, hot); share < 0.9 {
					t.Errorf("a scan has left %.2f of the hot file", share)
				}
			})
		}
	})
}

func TestRefaultsCountWhatWasDropped(t *testing.T) {
	const size, passes = 48 * mib, 5
	file, c := guest.NewFile(t, slowDir(t), size), guest.NewCgroup(t, 32*mib)
	a := c.Attach(t, "lru")
	loop(t, c.Worker(t), file, passes)
	var all []attach.Status
	guest.Must(t, json.Unmarshal([]byte(guest.Run(t, "cachebpf", "status", "--json", a.ID)), &all))
	if got, want := int64(all[0].Refaults), (c.BytesRead(t)-size)/guest.PageSize; got < want*9/10 || got > want*11/10 {
		t.Errorf("it counts %d refaults of %d, and Linux %d", got, want, c.Stat(t, "memory.stat", "workingset_refault_file"))
	}
}

func TestWaitsCountWithoutPSI(t *testing.T) {
	const size = 48 * mib
	file := guest.NewFile(t, slowDir(t), size)
	got := auto.run(t, func(t *testing.T) guest.Cgroup {
		c := guest.NewCgroup(t, 40*mib)
		c.Set(t, "cgroup.pressure", "0")
		return c
	}, func(t *testing.T, c guest.Cgroup) { loop(t, c.Worker(t), file, 4) })
	// The disk reads 31 MiB a second.
	if want := float64(*got.stats.SavedBytes) / (31 * mib); want < 1 || *got.stats.SavedSeconds < want/2 || *got.stats.SavedSeconds > 2*want {
		t.Errorf("want a saving of about %.1f s", want)
	}
}
