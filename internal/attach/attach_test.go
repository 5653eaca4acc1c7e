package attach

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.steps", "12")
}

type policyOf = map[string]string

// Whatever happens, and wherever a process is killed, a sweep leaves exactly the
// policies of the operations that finished.
func TestStateConverges(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		root, err := os.MkdirTemp(dir, "")
		if err != nil {
			t.Fatal(err)
		}
		h, want, running := newHost(t, root), policyOf{}, map[string]record.Target{}
		pick := func(t *rapid.T) record.Target {
			id := rapid.SampledFrom([]string{"a", "b"}).Draw(t, "container")
			if _, ok := running[id]; !ok {
				running[id] = h.start(id)
			}
			return running[id]
		}
		policy := rapid.SampledFrom([]string{"mru", "lru"})
		step := rapid.SampledFrom([]*func() error{&h.kernel.before, &h.kernel.after})
		t.Repeat(map[string]func(*rapid.T){
			"attach": func(t *rapid.T) {
				target := pick(t)
				want[target.Container] = policy.Draw(t, "policy")
				h.attach(target, want[target.Container])
			},
			"killed attach": func(t *rapid.T) {
				target := pick(t)
				killed(step.Draw(t, "step"), func() { h.attach(target, "fifo") })
			},
			"killed detach": func(t *rapid.T) {
				id := pick(t).Container
				killed(step.Draw(t, "step"), func() { h.must(h.Detach(id)) })
				delete(want, id)
			},
			"stop": func(t *rapid.T) {
				target := pick(t)
				h.stop(target)
				delete(running, target.Container)
				delete(want, target.Container)
			},
			"poststop": func(t *rapid.T) { h.must(h.Release(pick(t).Container)) },
			"sweep": func(*rapid.T) {
				h.must(h.Sweep())
				h.expect(want)
			},
		})
		h.must(h.Sweep())
		h.expect(want)
	})
}

func TestReleaseNeedsNoSweep(t *testing.T) {
	h := testHost(t)
	gone, emptied := h.start("gone"), h.start("emptied")
	bare := record.Target{Cgroup: h.start("bare").Cgroup}
	h.attach(gone, "mru")
	h.attach(emptied, "mru")
	bareID, err := h.Attach(bare, request.Request{Policy: "lru"})
	h.must(err)
	h.stop(gone)
	for _, target := range []record.Target{emptied, bare} {
		h.write(target.Cgroup+"/cgroup.events", "populated 0\n")
	}
	for _, id := range []string{"gone", "gone", "emptied", bareID, "never"} {
		h.must(h.Release(id))
	}
	h.expect(policyOf{bareID: "lru"})
}

func TestFailedLoadChangesNothing(t *testing.T) {
	h := testHost(t)
	old := h.start("old")
	h.attach(old, "mru")
	h.kernel.before = func() error { return errors.New("verifier says no") }
	h.refuse(old, "lru", "verifier says no; mru stays in force")
	h.refuse(h.start("new"), "lru", "verifier says no")
	h.expect(policyOf{"old": "mru"})
}

func TestASwitchThatFailsLateIsUndone(t *testing.T) {
	h := testHost(t)
	target := h.start("a")
	h.attach(target, "mru")
	h.kernel.after = func() error { h.kernel.after = nil; return engine.ErrUnsettled }
	h.refuse(target, "lru", "mru has been attached again")
	h.expect(policyOf{"a": "mru"})

	// If the undoing fails too, nothing is promised, and the next sweep tries again.
	h.kernel.after = func() error {
		h.kernel.before = func() error { return errors.New("no memory") }
		return engine.ErrUnsettled
	}
	h.refuse(target, "lru", "undo the interrupted switch")
	h.kernel.before, h.kernel.after = nil, nil
	h.must(h.Sweep())
	h.expect(policyOf{"a": "mru"})
}

func TestRefusals(t *testing.T) {
	h := testHost(t)
	first, second := h.start("first"), h.start("second")
	h.attach(first, " M-R_U")
	h.refuse(second, "../mru", "unknown policy")
	h.refuse(record.Target{Container: "../x", Cgroup: second.Cgroup}, "mru", "not a container id")
	h.refuse(record.Target{Container: strings.Repeat("x", record.MaxIDBytes+1), Cgroup: second.Cgroup}, "mru", "not a container id")
	h.refuse(record.Target{Container: "x", Cgroup: h.cgroupRoot}, "mru", "has no memory controller")
	h.refuse(record.Target{Container: "x", Cgroup: first.Cgroup}, "lru", "already has policy mru")
	h.refuse(record.Target{Container: "first", Cgroup: second.Cgroup}, "lru", "another running container has the id")
	h.write(h.configPath, "allowed_policies = ['LRU']")
	h.refuse(second, "mru", "not allowed on this host; use one of [LRU]")
	h.write(h.configPath, "engin = 1")
	h.refuse(second, "mru", "line 1")
	h.expect(policyOf{"first": "mru"})
}

func TestLimits(t *testing.T) {
	h := testHost(t)
	h.write(h.configPath, "[limits]\nmax_attachments = 1\nmax_cache_size = '1g'")
	first, second := h.start("first"), h.start("second")
	h.attach(first, "mru")
	h.attach(first, "lru")
	h.refuse(second, "mru", "limit of 1 attached")
	h.stop(first) // With no poststop, its place must still be free.
	h.attach(second, "mru")
	h.expect(policyOf{"second": "mru"})
	if got, want := h.kernel.requests()["second"].MaxPages, uint64(1<<30/os.Getpagesize()); got != want {
		t.Errorf("tables are capped at %d pages, want %d", got, want)
	}
}

// No load returns until every attach has been refused or is loading, so this
// hangs if loads take turns.
func TestLoadsRunSideBySideWithinTheLimit(t *testing.T) {
	const containers, limit = 12, 8
	h := testHost(t)
	h.write(h.configPath, fmt.Sprint("limits.max_attachments = ", limit))
	var decided, done sync.WaitGroup
	var refused atomic.Int32
	decided.Add(containers)
	h.kernel.after = func() error {
		decided.Done()
		err := h.Sweep() // It must neither wait for this load nor undo it.
		decided.Wait()
		return err
	}
	for i := range containers {
		target := h.start(fmt.Sprint("c", i))
		done.Go(func() {
			if _, err := h.Attach(target, request.Request{Policy: "mru"}); err != nil {
				refused.Add(1)
				decided.Done()
			}
		})
	}
	done.Wait()
	if loaded := len(h.kernel.requests()); loaded != limit || refused.Load() != containers-limit {
		t.Errorf("%d loaded and %d refused, with a limit of %d", loaded, refused.Load(), limit)
	}
}

func TestRacesOnOneContainer(t *testing.T) {
	h := testHost(t)
	target := h.start("c")
	var done sync.WaitGroup
	for _, operation := range []func() error{
		func() error { _, err := h.Attach(target, request.Request{Policy: "mru"}); return err },
		func() error { _, err := h.Attach(target, request.Request{Policy: "lru"}); return err },
		func() error { return h.Detach("c") },
		func() error { return h.Release("c") },
		h.Sweep,
	} {
		done.Go(func() {
			for range 100 {
				if err := operation(); err != nil {
					t.Error(err)
				}
			}
		})
	}
	done.Wait()
	want := policyOf{}
	if req, ok := h.kernel.requests()["c"]; ok {
		want["c"] = req.Policy
	}
	h.must(h.Sweep())
	h.expect(want)
}

func TestSweepCollectsWhatHasNoRecord(t *testing.T) {
	h := testHost(t)
	h.attach(h.start("c"), "mru")
	h.must(os.RemoveAll(string(h.store)))
	h.must(h.Sweep())
	h.expect(nil)
}

func TestUnreadableRecordIsKeptUntilDetached(t *testing.T) {
	for content, want := range map[string]string{`{"version": 2, "policy": {}}`: "has format 2", "{": "is damaged"} {
		h := testHost(t)
		h.attach(h.start("c"), "mru")
		h.write(filepath.Join(string(h.store), "c", "record.json"), content)
		if err := h.Sweep(); err == nil || len(h.kernel.requests()) != 1 {
			t.Errorf("the sweep returned %v and left %d policies", err, len(h.kernel.requests()))
		}
		if status, err := h.Status("c"); err != nil || status.State != engine.Unknown || !strings.Contains(status.Reason, want) {
			t.Errorf("got %+v, %v", status, err)
		}
		match, err := h.Resolve("c")
		h.must(err)
		h.must(h.Detach(match.ID))
		h.expect(nil)
	}
}

// Containers outlive an upgrade, so this text must stay readable.
func TestFormat1(t *testing.T) {
	h := testHost(t)
	target := h.start("c")
	rec, err := record.New(target)
	h.must(err)
	h.write(filepath.Join(string(h.store), "c", "record.json"), fmt.Sprintf(`{"version": 1, "id": "c", "container": "c",
		"cgroup": %q, "cgroup_id": %d, "name": "web", "policy": "mru", "params": {"skip": "1"}, "max_pages": 9,
		"engine": "portable", "engine_reason": "why", "attached_at": "2026-01-02T03:04:05Z"}`, target.Cgroup, rec.CgroupID))
	s, err := h.Status("c")
	h.must(err)
	got := fmt.Sprintln(s.Name, s.Policy, s.Params, s.Engine, s.EngineReason, s.AttachedAt.Year(), s.State, *s.HitRatio, s.LimitBytes)
	if want := "web mru map[skip:1] portable why 2026 active 0.75 1048576\n"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestEngineChoice(t *testing.T) {
	h := testHost(t)
	check := func(id, want string) {
		t.Helper()
		h.attach(h.start(id), "mru")
		if s, _ := h.Status(id); s.Engine+": "+s.EngineReason != want {
			t.Errorf("got %s: %s; want %s", s.Engine, s.EngineReason, want)
		}
	}
	check("a", "kernel: this kernel has it")
	h.write(h.configPath, "engine = 'portable'")
	check("b", "portable: set in /etc/cachebpf/config.toml")
	check("a", "kernel: this kernel has it")

	h.kernel.unavailable = true
	h.write(h.configPath, "engine = 'kernel'")
	h.refuse(h.start("c"), "mru", `set engine = "auto"`)
	h.write(h.configPath, "")
	check("c", "portable: no kernel engine (kernel is missing)")
	h.portable.unavailable = true
	h.refuse(h.start("d"), "mru", "no kernel engine (kernel is missing) and no portable engine (portable is missing)")
	h.expect(policyOf{"a": "mru", "b": "mru", "c": "mru"})
}

func TestResolve(t *testing.T) {
	h := testHost(t)
	withPolicy, without := "ab"+strings.Repeat("1", 62), "ab"+strings.Repeat("2", 62)
	named := h.start(withPolicy)
	named.Name = "web"
	h.attach(named, "mru")
	h.start(without)
	bare := h.start("service").Cgroup
	for word, want := range map[string]string{
		withPolicy:       withPolicy + " true",
		"ab1":            withPolicy + " true",
		"web":            withPolicy + " true",
		named.Cgroup:     withPolicy + " true",
		"ab2":            without + " false",
		"/" + without:    without + " false",
		"/service/":      bare + " false",
		"/../../service": bare + " false",
		"ab":             "matches 2 containers",
		"service":        "no running container",
		"/absent":        "no such cgroup",
		"":               "the target is empty",
	} {
		match, err := h.Resolve(word)
		if got := fmt.Sprintln(match.ID, match.Attached, err); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", word, got, want)
		}
	}
	if err := h.MarkThreads(without, []int{1}, true); !errors.Is(err, engine.ErrNotAttached) {
		t.Errorf("marking threads without a policy: got %v", err)
	}
}

func TestARecordWithoutPinsWaitsForTheAgent(t *testing.T) {
	h := testHost(t)
	expect := func(want bool, wantErr error) {
		t.Helper()
		if got, err := h.Current("a"); (got.ID == "a") != want || !errors.Is(err, wantErr) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	expect(false, engine.ErrNotAttached)
	h.attach(h.start("a"), "lru")
	expect(true, nil)
	for err, want := range map[error]engine.State{engine.ErrNotAttached: engine.Suspended, errors.New("unreadable"): engine.Unknown} {
		h.kernel.statsErr = err
		if s, _ := h.Status("a"); s.State != want {
			t.Errorf("after %v it is %s", err, s.State)
		}
	}
}
