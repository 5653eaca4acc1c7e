package attach

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
)

// memoryEngine stands in for an engine, so that failures and kills can be placed
// exactly. The real ones are behind the same manager in test/containers.
type memoryEngine struct {
	name        string
	unavailable bool
	statsErr    error
	// before and after run around the change that Attach or Detach makes.
	before, after func() error

	mu   sync.Mutex
	held map[string]record.Record
}

func (e *memoryEngine) Name() string { return e.name }

func (e *memoryEngine) Probe() error {
	if e.unavailable {
		return fmt.Errorf("%w: %s is missing", engine.ErrUnavailable, e.name)
	}
	return nil
}

func (e *memoryEngine) change(do func()) error {
	if e.before != nil {
		if err := e.before(); err != nil {
			return err
		}
	}
	e.mu.Lock()
	do()
	e.mu.Unlock()
	if e.after != nil {
		return e.after()
	}
	return nil
}

func (e *memoryEngine) Attach(req record.Record) error {
	return e.change(func() { e.held[req.ID] = req })
}

func (e *memoryEngine) Detach(id string) error {
	if _, held := e.requests()[id]; !held {
		return nil
	}
	return e.change(func() { delete(e.held, id) })
}

func (e *memoryEngine) requests() map[string]record.Record {
	e.mu.Lock()
	defer e.mu.Unlock()
	return maps.Clone(e.held)
}

func (e *memoryEngine) List() ([]string, error) { return slices.Collect(maps.Keys(e.requests())), nil }

func (e *memoryEngine) Inspect(engine.Spec, string) (engine.Stats, error) {
	return engine.Stats{State: engine.Active, Hits: 3, Misses: 1}, e.statsErr
}

func (e *memoryEngine) MarkThreads(string, []int, bool) error { return nil }

type fataler interface {
	Helper()
	Fatal(args ...any)
	Fatalf(format string, args ...any)
}

// host is a manager whose state, config and cgroups are plain files.
type host struct {
	*Manager
	t                fataler
	kernel, portable *memoryEngine
}

func newHost(t fataler, dir string) *host {
	h := &host{
		t:        t,
		kernel:   &memoryEngine{name: engine.Kernel, held: map[string]record.Record{}},
		portable: &memoryEngine{name: engine.Portable, held: map[string]record.Record{}},
	}
	h.Manager = &Manager{
		store: record.Store(filepath.Join(dir, "run")), engines: []Engine{h.kernel, h.portable},
		ask:        func([]string, time.Duration) api.Reports { return nil },
		configPath: filepath.Join(dir, "config.toml"), cgroupRoot: filepath.Join(dir, "cgroup"),
	}
	return h
}

func (h *host) must(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *host) write(path, content string) {
	h.t.Helper()
	h.must(os.MkdirAll(filepath.Dir(path), 0o700))
	h.must(os.WriteFile(path, []byte(content), 0o600))
}

func (h *host) start(id string) record.Target {
	dir := filepath.Join(h.cgroupRoot, id)
	h.write(filepath.Join(dir, "memory.max"), "1048576\n")
	h.write(filepath.Join(dir, "cgroup.events"), "populated 1\n")
	return record.Target{Container: id, Cgroup: dir}
}

// stop moves the cgroup away, so that the next one cannot get its inode number.
func (h *host) stop(target record.Target) {
	grave, err := os.MkdirTemp(filepath.Dir(h.cgroupRoot), "stopped")
	h.must(err)
	h.must(os.Rename(target.Cgroup, filepath.Join(grave, "cgroup")))
}

func (h *host) attach(target record.Target, policy string) {
	h.t.Helper()
	_, err := h.Attach(target, request.Request{Policy: policy})
	h.must(err)
}

func (h *host) refuse(target record.Target, policy, want string) {
	h.t.Helper()
	if _, err := h.Attach(target, request.Request{Policy: policy}); err == nil || !strings.Contains(err.Error(), want) {
		h.t.Fatalf("attach %s: got %v, want %q", policy, err, want)
	}
}

// expect checks that engines, records and files all agree with want: policies by id.
func (h *host) expect(want map[string]string) {
	h.t.Helper()
	loaded, listed := map[string]string{}, map[string]string{}
	for _, e := range []*memoryEngine{h.kernel, h.portable} {
		for id, req := range e.requests() {
			loaded[id] += req.Policy
		}
	}
	statuses, err := h.List()
	h.must(err)
	for _, status := range statuses {
		listed[status.ID] = status.Policy
	}
	slots, _ := filepath.Glob(string(h.store) + "/*")
	files, _ := filepath.Glob(string(h.store) + "/*/*")
	if !maps.Equal(loaded, want) || !maps.Equal(listed, want) || len(slots) != len(want) || len(files) != len(want) {
		h.t.Fatalf("loaded %v, listed %v, slots %v, files %v; want %v", loaded, listed, slots, files, want)
	}
}

// killed runs an operation up to the moment at which step is called. Only the
// deferred unlocking runs after that, which the kernel does for a killed process.
func killed(step *func() error, operation func()) {
	*step = func() error { panic(step) }
	defer func() {
		*step = nil
		if cause := recover(); cause != nil && cause != step {
			panic(cause)
		}
	}()
	operation()
}

func testHost(t *testing.T) *host {
	t.Helper()
	return newHost(t, t.TempDir())
}
