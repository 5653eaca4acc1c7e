// Package attach is the one path between a request for a policy and an engine.
// It remembers which container has which policy, and frees what stopped
// containers leave. Any number of processes may use it at once, and any of them
// may be killed at any point.
package attach

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
)

// ErrNotRoot means that the process is not root, or only in a user namespace.
var ErrNotRoot = errors.New("only the host's root can manage policies; use sudo")

// Manager attaches and detaches policies. It is safe for concurrent use.
type Manager struct {
	store      record.Store
	engines    []Engine // in order of preference
	ask        func(ids []string, patience time.Duration) api.Reports
	configPath string
	cgroupRoot string
}

// Open returns the host's manager, or the reason why this process can have none.
// Its changes may wait long for their turn: the agent loads only a few policies at a time.
func Open() (*Manager, error) { return OpenWithin(15 * time.Minute) }

// OpenWithin is Open for a caller that cannot wait that long.
func OpenWithin(timeout time.Duration) (*Manager, error) {
	if os.Geteuid() != 0 || inUserNamespace() {
		return nil, ErrNotRoot
	}
	if err := cgroup.CheckV2(); err != nil {
		return nil, err
	}
	return &Manager{store: record.Dir, engines: Engines(timeout), ask: api.Status, configPath: config.Path, cgroupRoot: cgroup.Root}, nil
}

// OpenSwept is Open, and also frees what killed runtimes have left. A failure of that only goes to warn.
func OpenSwept(warn func(error)) (*Manager, error) {
	m, err := Open()
	if err != nil {
		return nil, err
	} else if err := m.Sweep(); err != nil {
		warn(err)
	}
	return m, nil
}

// Find is OpenSwept and Resolve.
func Find(word string, warn func(error)) (m *Manager, match Match, err error) {
	if m, err = OpenSwept(warn); err == nil {
		match, err = m.Resolve(word)
	}
	return m, match, err
}

func inUserNamespace() bool {
	// A kernel without user namespaces has no such file.
	uidMap, err := os.ReadFile("/proc/self/uid_map")
	return err == nil && strings.Join(strings.Fields(string(uidMap)), " ") != "0 0 4294967295"
}

// SelectEngine returns the engine that new attachments get under a setting, and why.
func SelectEngine(engines []Engine, setting config.Engine) (selected Engine, why string, err error) {
	var obstacles []string
	for _, e := range engines {
		if setting != config.Auto && string(setting) != e.Name() {
			continue
		}
		switch err := e.Probe(); {
		case err != nil:
			cause := strings.TrimPrefix(err.Error(), engine.ErrUnavailable.Error()+": ")
			obstacles = append(obstacles, fmt.Sprintf("no %s engine (%s)", e.Name(), cause))
		case setting != config.Auto:
			return e, "set in " + config.Path, nil
		case len(obstacles) == 0:
			return e, "this kernel has it", nil
		default:
			return e, strings.Join(obstacles, " and "), nil
		}
	}
	if setting != config.Auto {
		obstacles = append(obstacles, config.Path+` allows no other; set engine = "auto" there`)
	}
	return nil, "", fmt.Errorf("%w: %s", engine.ErrUnavailable, strings.Join(obstacles, " and "))
}

func (m *Manager) engineOf(rec record.Record) (Engine, error) {
	for _, e := range m.engines {
		if e.Name() == rec.Engine {
			return e, nil
		}
	}
	return nil, fmt.Errorf("%s is attached by an unknown engine, %q", rec.ID, rec.Engine)
}
