package attach

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/host/container"
	"github.com/cachebpf/cachebpf/internal/record"
)

func nameOf(t record.Target, names *container.Names) string {
	switch {
	case t.Name != "":
		return t.Name
	case t.Container == "":
		return cgroup.ServiceName(t.Cgroup)
	}
	return names.Of(t.Container, t.Bundle)
}

// WorkloadOf names what stays the same when a target is started again, or is empty if that is unknown.
func WorkloadOf(t record.Target) string {
	if t.Container != "" {
		return new(container.Names).Workload(t.Container, t.Bundle, t.Name)
	} else if service := cgroup.ServiceName(t.Cgroup); service != "" {
		return "unit:" + service
	}
	return "cgroup:" + t.Cgroup
}

// Match is what a user's word for a target stands for.
type Match struct {
	record.Target
	// ID is the attachment's id if Attached, and else the container's id or the path.
	ID       string
	Attached bool
}

// Resolve finds a running container by its id, its name or the start of its id,
// a systemd service by its whole name, or a cgroup by its absolute path, with or without the mount point.
func (m *Manager) Resolve(word string) (Match, error) {
	if word == "" {
		return Match{}, errors.New("the target is empty; give a container's id or name, or a cgroup path")
	}
	known, err := m.candidates()
	if err != nil {
		return Match{}, err
	}
	if filepath.IsAbs(word) {
		return m.resolvePath(filepath.Clean(word), known)
	}
	// Services come first, so that no container can catch a unit's drop-in by taking its name.
	if dir, ok := cgroup.OfService(m.cgroupRoot, word); ok {
		return m.resolvePath(dir, known)
	}
	var names container.Names
	for _, matches := range []func(Match) bool{
		func(c Match) bool { return c.ID == word },
		func(c Match) bool { return nameOf(c.Target, &names) == word },
		func(c Match) bool { return c.Container != "" && strings.HasPrefix(c.ID, word) },
	} {
		found := slices.DeleteFunc(slices.Clone(known), func(c Match) bool { return !matches(c) })
		if len(found) == 1 {
			return found[0], nil
		}
		if len(found) > 1 {
			return Match{}, fmt.Errorf("%q matches %d containers, such as %s and %s; give more of the id, or the cgroup path",
				word, len(found), found[0].ID, found[1].ID)
		}
	}
	return Match{}, fmt.Errorf("no running container has the id or name %q; a service's name ends in .service, and a cgroup path starts with /", word)
}

// candidates lists the attachments, and the containers that have none.
func (m *Manager) candidates() ([]Match, error) {
	ids, err := m.store.IDs()
	if err != nil {
		return nil, err
	}
	var known []Match
	attached := map[string]bool{}
	for _, id := range ids {
		// An unreadable record stays a candidate, so that it can be detached.
		if rec, err := m.Current(id); !errors.Is(err, engine.ErrNotAttached) {
			known = append(known, Match{Target: rec.Target, ID: id, Attached: true})
			attached[id] = true
		}
	}
	for _, c := range container.Running(m.cgroupRoot) {
		if !attached[c.ID] {
			known = append(known, Match{Target: record.Target{Container: c.ID, Cgroup: c.Cgroup}, ID: c.ID})
		}
	}
	return known, nil
}

func (m *Manager) resolvePath(dir string, known []Match) (Match, error) {
	if !cgroup.Contains(m.cgroupRoot, dir) {
		dir = filepath.Join(m.cgroupRoot, dir)
	}
	// Attachments come first. /proc/PID/cgroup shows crun's subgroup, which means its container.
	for _, path := range []string{dir, cgroup.Scope(dir)} {
		if i := slices.IndexFunc(known, func(c Match) bool { return c.Cgroup == path }); i >= 0 {
			return known[i], nil
		}
	}
	if err := cgroup.CheckMemory(dir); err != nil {
		return Match{}, err
	}
	return Match{Target: record.Target{Cgroup: dir}, ID: dir}, nil
}
