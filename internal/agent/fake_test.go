package agent

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cilium/ebpf"
	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
	logrus.SetOutput(io.Discard)
}

// fakeEngine can be made to hang or fail at any step. The real ones are behind the same loop in the VM tests.
type fakeEngine struct {
	engine.Engine
	t fataler

	mu sync.Mutex
	// pinned has the spec of each id's pins, and open the attachments that have not been closed.
	pinned map[string]engine.Spec
	open   map[*fakeAttachment]bool
	// hooks run at the start of the step of their name, and calls counts the steps.
	hooks map[string]func() error
	calls map[string]int
	due   engine.Due
}

type fataler interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
}

func (e *fakeEngine) step(name string) error {
	e.mu.Lock()
	hook := e.hooks[name]
	e.calls[name]++
	if e.mu.Unlock(); hook != nil {
		return hook()
	}
	return nil
}

func (e *fakeEngine) locked(do func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	do()
}

func (e *fakeEngine) count(step string) (calls int) {
	e.locked(func() { calls = e.calls[step] })
	return calls
}

// fail has a step give err from now on.
func (e *fakeEngine) fail(step string, err error) {
	e.locked(func() { e.hooks[step] = func() error { return err } })
}

// hang has a step wait until resume.
func (e *fakeEngine) hang(step string) (resume func()) {
	resumed := make(chan struct{})
	e.locked(func() { e.hooks[step] = func() error { <-resumed; return nil } })
	return sync.OnceFunc(func() { close(resumed) })
}

func (*fakeEngine) Name() string { return engine.Portable }

func (e *fakeEngine) Attach(spec engine.Spec, owner engine.Owner) (engine.Attachment, error) {
	if err := e.step("attach"); err != nil {
		return nil, err
	}
	e.locked(func() { e.pinned[spec.ID] = spec })
	return e.opened(spec, owner), nil
}

func (e *fakeEngine) Resume(spec engine.Spec, owner engine.Owner) (engine.Attachment, error) {
	if pinned, ok := e.pins(spec.ID); !ok || !pinned.Since.Equal(spec.Since) {
		return nil, engine.ErrNotAttached
	}
	if err := e.step("resume"); err != nil {
		return nil, err
	}
	return e.opened(spec, owner), nil
}

func (e *fakeEngine) pins(id string) (spec engine.Spec, ok bool) {
	e.locked(func() { spec, ok = e.pinned[id] })
	return spec, ok
}

func (e *fakeEngine) opened(spec engine.Spec, owner engine.Owner) *fakeAttachment {
	a := &fakeAttachment{engine: e, spec: spec, owner: owner}
	e.locked(func() { e.open[a] = true })
	return a
}

func (e *fakeEngine) Detach(id string) error {
	e.locked(func() { delete(e.pinned, id) })
	return nil
}

// connected returns the attachments that get events.
func (e *fakeEngine) connected() (all []*fakeAttachment) {
	e.locked(func() { all = slices.Collect(maps.Keys(e.open)) })
	return slices.DeleteFunc(all, func(a *fakeAttachment) bool { return a.disconnected.Load() })
}

// fakeAttachment fails the test if it is used against the rules of engine.Attachment.
type fakeAttachment struct {
	engine *fakeEngine
	spec   engine.Spec
	owner  engine.Owner

	turn, loading        sync.Mutex
	disconnected, closed atomic.Bool
	atDiskSince          atomic.Pointer[time.Time]
	rounds               atomic.Uint64
}

func (a *fakeAttachment) alone(name string, locks ...*sync.Mutex) error {
	for _, lock := range locks {
		if !lock.TryLock() || a.closed.Load() {
			a.engine.t.Errorf("%s is out of turn", name)
			return nil
		}
		defer lock.Unlock()
	}
	err := a.engine.step(name)
	if name == "round" {
		a.atDiskSince.Store(new(time.Now()))
		err = errors.Join(err, a.engine.step("drop"))
		a.atDiskSince.Store(nil)
	}
	return err
}

func (a *fakeAttachment) Round(chores engine.Chores) (due engine.Due, err error) {
	err = a.alone("round", &a.turn)
	a.engine.locked(func() { due, a.engine.due = a.engine.due, engine.Due{} })
	if due.After = engine.CheckupInterval; chores.Review {
		due.Reviewed, err = time.Millisecond, errors.Join(err, a.engine.step(fmt.Sprint("review, ages ", chores.Ages)))
	}
	a.rounds.Add(1)
	return due, err
}

func (a *fakeAttachment) Load(*bpf.Policy) (engine.Loaded, error) {
	if err := a.alone("load", &a.loading); err != nil {
		return nil, err
	}
	return fakeLoaded{a}, nil
}

type fakeLoaded struct{ a *fakeAttachment }

func (l fakeLoaded) Install() error { return l.a.alone("install", &l.a.turn, &l.a.loading) }
func (fakeLoaded) Close()           {}

func (a *fakeAttachment) Stats(absence string) engine.Stats {
	if a.closed.Load() {
		a.engine.t.Errorf("the counters are read after Close")
	}
	if absence != "" {
		return engine.Stats{State: engine.Suspended, Reason: absence}
	}
	return engine.Stats{State: engine.Active, Reason: a.spec.Policy, Misses: a.rounds.Load()}
}

func (a *fakeAttachment) AtDisk(longerThan time.Duration) bool {
	since := a.atDiskSince.Load()
	return since != nil && time.Since(*since) > longerThan
}

func (*fakeAttachment) Counts() (engine.Counts, error) { return engine.Counts{}, nil }
func (*fakeAttachment) Attend(engine.Attention) error  { return nil }
func (*fakeAttachment) Interrupt()                     {}
func (a *fakeAttachment) Sample(func()) (*pagecache.Sample, error) {
	return nil, a.engine.step("sample")
}
func (a *fakeAttachment) Estimate() engine.Estimate        { return engine.NewEstimate(a.spec.Mode()) }
func (*fakeAttachment) KeepEstimate(engine.Estimate) error { return nil }
func (a *fakeAttachment) Disconnect() error                { a.disconnected.Store(true); return nil }

func (*fakeAttachment) OpenRuleMaps() (map[string]*ebpf.Map, error) {
	return nil, errors.New("no maps")
}

func (a *fakeAttachment) Close() error {
	err := a.alone("close", &a.turn, &a.loading)
	a.closed.Store(true)
	a.engine.locked(func() { delete(a.engine.open, a) })
	return err
}

// host is an agent whose records and cgroups are plain files. Its time is synctest's, which passes only while all is idle.
type host struct {
	*agent
	*fakeEngine
	dir string
}

func withHost(t *testing.T, test func(*testing.T, *host)) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(t, t.TempDir())
		defer h.stop()
		test(t, h)
	})
}

func newHost(t fataler, dir string) *host {
	h := &host{dir: dir, fakeEngine: &fakeEngine{
		t: t, pinned: map[string]engine.Spec{}, open: map[*fakeAttachment]bool{}, hooks: map[string]func() error{}, calls: map[string]int{},
	}}
	h.start()
	return h
}

func (h *host) start() {
	release := func(string) error { return h.step("release") }
	h.agent = newAgent(record.Store(h.dir+"/records"), history.Store(h.dir+"/history"), &budget.Budget{Limit: engine.HostBytes}, release, h.fakeEngine)
	h.namer.Open = func() (*pagecache.Namer, error) { return nil, errors.New("no namer") }
}

func (h *host) stop() {
	h.close(time.Hour)
	h.locked(func() {
		if len(h.open) > 0 {
			h.t.Errorf("%d attachments were never closed", len(h.open))
		}
	})
}

func (h *host) restart() {
	h.stop()
	h.start()
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go h.restoreAll(ctx)
	synctest.Wait()
}

func (h *host) must(err error) {
	if h.t.Helper(); err != nil {
		h.t.Fatalf("%v", err)
	}
}

// intend writes an intent, as a client does before it asks the agent.
func (h *host) intend(id string, asked request.Request) (record.Record, *record.Slot) {
	dir := filepath.Join(h.dir, id)
	h.must(errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(dir+"/memory.max", nil, 0o644), os.WriteFile(dir+"/cgroup.events", []byte("populated 1"), 0o644)))
	time.Sleep(time.Nanosecond) // Each record has a time of its own.
	rec, err := record.New(record.Target{Container: id, Cgroup: dir})
	h.must(err)
	rec.Request, rec.Engine = asked, engine.Portable
	slot, err := h.records.Lock(id, true)
	h.must(err)
	h.must(slot.WriteIntent(rec))
	return rec, slot
}

func (h *host) tryAttach(id string, asked request.Request) error {
	rec, slot := h.intend(id, asked)
	defer slot.Unlock()
	if err := h.attach(rec); err != nil {
		return errors.Join(err, slot.DropIntent())
	}
	return slot.Commit()
}

func (h *host) attachPolicy(id, policy string) {
	h.t.Helper()
	h.must(h.tryAttach(id, request.Request{Policy: policy}))
	synctest.Wait()
}

func (h *host) detachID(id string) {
	slot, err := h.records.Lock(id, true)
	h.must(err)
	defer slot.Unlock()
	h.must(errors.Join(slot.Retract(), h.detach(id), slot.DropIntent()))
}

// wake is an event in each cgroup.
func (h *host) wake() {
	for _, a := range h.connected() {
		a.owner.Wake()
	}
	synctest.Wait()
}

func (h *host) report(id string) api.Report {
	return h.status(api.Question{IDs: []string{id}, Patience: api.Patient})[id]
}

// expect takes a part of the state and the reason, which for an active policy is its name.
func (h *host) expect(id, want string) {
	h.t.Helper()
	report := h.report(id)
	got := "absent: " + report.Absence
	if report.Stats != nil {
		got = fmt.Sprint(report.Stats.State, ": ", report.Stats.Reason)
	}
	if state, reason, _ := strings.Cut(want, ": "); !strings.HasPrefix(got, state) || !strings.Contains(got, reason) {
		h.t.Fatalf("%s is %s; want %s", id, got, want)
	}
}
