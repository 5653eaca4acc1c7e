package agent

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/request"
)

var errNoMemory = fmt.Errorf("load: %w", unix.ENOMEM)

func TestAFailedRoundIsTriedAgainAndShows(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		h.fail("round", errNoMemory)
		h.wake()
		h.expect("a", "suspended: cannot allocate memory")
		before := h.count("round")
		time.Sleep(time.Hour)
		if tries := h.count("round") - before; tries < 60 || tries > 200 {
			t.Errorf("%d tries in an hour", tries)
		}
		h.fail("round", nil)
		h.expect("a", "active: mru")
		if h.count("close") > 0 {
			t.Error("it was ejected")
		}
	})
}

func TestAPolicysOwnFaultEjectsIt(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		h.fail("round", fmt.Errorf("wrapped: %w", engine.Faultf(engine.ReasonBarren)))
		h.wake()
		h.fail("round", nil)
		time.Sleep(time.Hour)
		h.expect("a", "absent: "+engine.ReasonBarren)
		if h.count("close") != 1 || h.count("attach") != 1 {
			t.Errorf("the steps were %v", h.calls)
		}
		h.fail("resume", engine.Faultf(engine.ReasonBarren))
		h.restart()
		time.Sleep(time.Hour)
		if h.expect("a", "absent: "+engine.ReasonBarren); h.count("resume") != 1 {
			t.Errorf("the steps were %v", h.calls)
		}
		h.attachPolicy("a", "lru")
		h.expect("a", "active: lru")
	})
}

func TestAFailedRestoreIsTriedAgainAndShows(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		h.attachPolicy("b", "lru")
		h.fail("resume", errors.New("the probes do not load"))
		h.restart()
		h.expect("a", "absent: keeps trying: the probes do not load")
		h.fail("resume", nil)
		time.Sleep(time.Minute)
		if len(h.connected()) != 2 || h.count("attach") != 2 {
			t.Errorf("the steps were %v", h.calls)
		}
		h.expect("a", "active: mru")
	})
}

func TestUnknownPinsAreAttachedAgainFromTheRecord(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		h.locked(func() { h.pinned["a"] = engine.Spec{} })
		// As for a policy of an old ABI, whose file may be rebuilt
		h.fail("attach", engine.Faultf("rebuild it"))
		h.restart()
		h.expect("a", "absent: rebuild it")
		h.fail("attach", nil)
		time.Sleep(time.Minute)
		if spec, _ := h.pins("a"); !spec.Again || spec.Policy != "mru" {
			t.Errorf("it has %+v", spec)
		}
	})
}

func TestAnIntentCountsOnlyWithItsPins(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		for _, id := range []string{"pinned", "intended"} {
			rec, slot := h.intend(id, request.Request{Policy: "mru"})
			defer slot.Unlock()
			if id == "pinned" {
				h.locked(func() { h.pinned[id] = engine.Spec{Since: rec.AttachedAt} })
			}
		}
		h.restart()
		time.Sleep(time.Minute)
		h.expect("pinned", "active: mru")
		if h.expect("intended", "absent: cut short"); h.count("attach") > 0 || h.count("release") == 0 {
			t.Errorf("the steps were %v", h.calls)
		}
	})
}

// Any wait for the disk would end this test with a deadlock.
func TestNoRequestWaitsForADisk(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		defer h.hang("drop")()
		h.wake()
		h.expect("a", "suspended: a file system")
		start := time.Now()
		h.attachPolicy("a", "lru")
		h.attachPolicy("a", "fifo")
		h.detachID("a")
		if _, pinned := h.pins("a"); pinned || len(h.connected()) > 0 || time.Since(start) > time.Millisecond {
			t.Errorf("after %s, the steps were %v", time.Since(start), h.calls)
		}
		h.fail("drop", nil)
		h.attachPolicy("a", "arc")
		h.expect("a", "active: arc")
	})
}

func TestAWedgedRoundOrLoopShowsAsSuspended(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		resume := h.hang("round")
		h.wake()
		time.Sleep(api.StuckTime)
		h.expect("a", "suspended: does not answer")
		resume()
		synctest.Wait()
		h.expect("a", "active: mru")

		stuck := make(chan struct{})
		defer close(stuck)
		h.must(h.send("a", func(*loop) { <-stuck }))
		h.expect("a", "absent: does not answer")
	})
}

func TestAListingWaitsForNoJob(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		var ids []string
		for i := range 256 {
			ids = append(ids, fmt.Sprint("c", i))
			h.attachPolicy(ids[i], "auto")
		}
		list := func(isTrue func(api.Report) bool) {
			start, reports := time.Now(), h.status(api.Question{IDs: ids, Patience: api.Prompt})
			for _, id := range ids {
				if !isTrue(reports[id]) || time.Since(start) > api.Prompt {
					t.Fatalf("after %s, %s has %+v", time.Since(start), id, reports[id])
				}
			}
		}
		resume := h.hang("round")
		list(func(r api.Report) bool { return r.Stats != nil && r.Stats.State == engine.Active })
		resume()
		defer h.hang("resume")()
		h.restart()
		list(func(r api.Report) bool { return r.Absence == reasonRestoring })
	})
}

func TestAQuestionWaitsForTheCacheToBeGoneThrough(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		before := h.report("a").Stats.Misses
		h.locked(func() { h.due.Behind = true })
		if rounds := h.report("a").Stats.Misses - before; rounds != 2 {
			t.Errorf("the answer came after %d rounds", rounds)
		}
	})
}

func TestEvictionGoesOnThroughALoad(t *testing.T) {
	for _, step := range []string{"load", "install"} {
		withHost(t, func(t *testing.T, h *host) {
			h.attachPolicy("a", "mru")
			resume := h.hang("load")
			h.locked(func() { h.due.Reload = true })
			h.wake()
			before := h.count("round")
			if h.wake(); h.count("round") != before+1 || h.count("load") != 1 {
				t.Errorf("the steps were %v", h.calls)
			}
			h.fail(step, engine.Faultf("the next policy's fault"))
			resume()
			h.locked(func() { h.due.Reload = true })
			h.wake()
			if h.expect("a", "active: mru"); h.count(step) == 0 {
				t.Errorf("the steps were %v", h.calls)
			}
		})
	}
}

func TestAFailedSwitchLeavesThePolicy(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		h.fail("attach", errNoMemory)
		for _, id := range []string{"a", "new"} {
			if err := h.tryAttach(id, request.Request{Policy: "lru"}); !errors.Is(err, errNoMemory) {
				t.Errorf("got %v", err)
			}
		}
		h.expect("a", "active: mru")
		if time.Sleep(time.Minute); h.loopCount() != 1 {
			t.Errorf("%d loops are left", h.loopCount())
		}
	})
}

func (h *host) loopCount() int {
	synctest.Wait()
	h.agent.mu.Lock()
	defer h.agent.mu.Unlock()
	return len(h.loops)
}

func TestAnAttachmentWaitsForMemory(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.fail("attach", budget.ErrUsedUp)
		h.attachPolicy("a", "mru")
		h.attachPolicy("b", "mru")
		h.expect("a", "absent: raise limits.max_memory")
		// A client tells the agent nothing of an attachment that has no pins.
		h.must(os.RemoveAll(filepath.Join(string(h.records), "b")))
		h.fail("attach", nil)
		time.Sleep(time.Minute)
		if h.expect("a", "active: mru"); h.loopCount() != 1 {
			t.Errorf("%d loops are left", h.loopCount())
		}
	})
}

func TestAStopWithNoHookIsNoticed(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.attachPolicy("a", "mru")
		time.Sleep(time.Hour)
		running := h.count("release")
		h.must(os.WriteFile(h.dir+"/a/cgroup.events", []byte("populated 0"), 0o644))
		time.Sleep(stopWatch)
		if synctest.Wait(); running > 0 || h.count("release") == 0 {
			t.Errorf("it was released %d times while it ran, and then %d", running, h.count("release"))
		}
	})
}

func TestIdlePagesAgeTwiceInTheirTime(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.must(h.tryAttach("a", request.Request{Policy: "lru", Controls: controls.Settings{"max-idle": "10s"}}))
		if time.Sleep(time.Minute + time.Second); h.count("review, ages true") != 12 || h.count("review, ages false") > 0 {
			t.Errorf("the steps were %v", h.calls)
		}
	})
}

func TestAFailedSampleOrRuleShowsAndSparesThePolicy(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.fail("sample", errNoMemory)
		h.must(h.tryAttach("a", request.Request{Policy: "lru", Controls: controls.Settings{"keep": "*"}}))
		s := h.report("a").Stats
		if s.State != engine.Active || !strings.Contains(s.Warning, "cannot allocate") || !strings.Contains(fmt.Sprint(s.Enforcement.Unmet), "no namer") {
			t.Errorf("got %+v and %+v", s, s.Enforcement)
		}
		h.fail("sample", nil)
		if time.Sleep(time.Minute); h.report("a").Stats.Warning != "" {
			t.Error("the sample was not tried again")
		}
	})
}

func TestAllJobsOfAnAttachmentShareOneQuota(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.must(h.tryAttach("a", request.Request{Policy: "auto", Controls: controls.Settings{"keep": "*"}}))
		w, err := ask(h.agent, "a", func(l *loop, reply chan<- *work) { reply <- l.work })
		if quota := h.connected()[0].owner.Quota; err != nil || w.sampler.quota != quota || w.rules.quota != quota {
			t.Errorf("they do not: %v", err)
		}
	})
}

// Whatever hangs or fails meanwhile, the agent ends up with the policies that the records have.
func TestTheAgentConverges(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			root, _ := os.MkdirTemp(dir, "")
			h, want := newHost(t, root), map[string]string{}
			var resumes []func()
			mend := func(*rapid.T) {
				for _, resume := range resumes {
					resume()
				}
				h.locked(func() { clear(h.hooks) })
			}
			defer func() { mend(t); h.stop() }()
			id := rapid.SampledFrom([]string{"a", "b"})
			t.Repeat(map[string]func(*rapid.T){
				"attach": func(t *rapid.T) {
					id, policy := id.Draw(t, "id"), rapid.SampledFrom([]string{"mru", "lru"}).Draw(t, "policy")
					if h.tryAttach(id, request.Request{Policy: policy}) == nil {
						want[id] = policy
					}
				},
				"detach": func(t *rapid.T) { id := id.Draw(t, "id"); h.detachID(id); delete(want, id) },
				"fail": func(t *rapid.T) {
					step := rapid.SampledFrom([]string{"attach", "resume", "round", "load", "install", "close"}).Draw(t, "step")
					h.fail(step, rapid.SampledFrom([]error{errNoMemory, budget.ErrUsedUp}).Draw(t, "error"))
				},
				"hang": func(t *rapid.T) {
					resumes = append(resumes, h.hang(rapid.SampledFrom([]string{"drop", "load", "install", "close"}).Draw(t, "step")))
				},
				"mend":    mend,
				"reload":  func(*rapid.T) { h.locked(func() { h.due.Reload = true }); h.wake() },
				"ask":     func(t *rapid.T) { h.report(id.Draw(t, "id")) },
				"restart": func(t *rapid.T) { mend(t); h.restart() },
			})
			mend(t)
			time.Sleep(2 * time.Minute)
			for id, policy := range want {
				h.expect(id, "active: "+policy)
			}
			if synctest.Wait(); len(h.connected()) != len(want) || h.loopCount() != len(want) || len(h.pinned) != len(want) {
				t.Fatalf("want %v; %d are connected, with %d loops and the pins %v", want, len(h.connected()), h.loopCount(), h.pinned)
			}
		})
	})
}
