// Package cachebpf attaches page-cache eviction policies to containers, services and cgroups,
// and reads their counters. It does from Go what the commands attach, detach and status do.
//
// The program must run as the host's root, in the host's PID and cgroup namespaces, on a host
// where "cachebpf install" has been run. All functions are safe for concurrent use, also by
// several processes.
//
// A target is a running container's id, the start of its id or its name; a running systemd
// service, as NAME.service; or the absolute path of a cgroup.
package cachebpf

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/policies"
)

// Errors to test for with [errors.Is].
var (
	// ErrNotRoot means that the process is not root, or only in a user namespace.
	ErrNotRoot = attach.ErrNotRoot
	// ErrNotAttached means that the target exists, and has no policy.
	ErrNotAttached = engine.ErrNotAttached
	// ErrUnavailable means that no engine can run here, as when the agent is not installed.
	ErrUnavailable = engine.ErrUnavailable
)

// Options say what a target is to get. The zero value asks for the policy auto, with no controls.
type Options struct {
	// Policy is one of [Policies].
	Policy string
	// Params are the policy's parameters, by name.
	Params map[string]string

	// MaxCache caps the page cache, as "512m" or as "25%" of the memory limit.
	MaxCache string
	// MaxIdle drops pages that go unused for so long.
	MaxIdle time.Duration
	// Keep and Drop are patterns of files, as "/index/**", to evict last and not to keep at all.
	Keep, Drop []string
	// Readahead caps read-ahead on the kernel engine, as "64k" or "auto".
	Readahead string
}

// request names every control, so that none is left from an earlier Attach.
func (o Options) request() request.Request {
	settings := controls.Settings{
		controls.MaxCache:  cmp.Or(o.MaxCache, controls.Off),
		controls.MaxIdle:   controls.Off,
		controls.Keep:      cmp.Or(strings.Join(o.Keep, ","), controls.Off),
		controls.Drop:      cmp.Or(strings.Join(o.Drop, ","), controls.Off),
		controls.Readahead: cmp.Or(o.Readahead, controls.Off),
	}
	if o.MaxIdle != 0 {
		settings[controls.MaxIdle] = o.MaxIdle.String()
	}
	return request.Request{Policy: cmp.Or(o.Policy, policies.Auto), Params: o.Params, Controls: settings}
}

// Policies returns the names of the built-in policies, and of the host's custom ones.
func Policies() []string { return policies.Names() }

// Attach puts opts in force on a target, in place of any policy and controls that it has.
// If that fails, those stay. The target keeps its cache either way.
//
// The policy outlives the calling process. After the target has stopped, the next call of
// this package or the next cachebpf command frees it.
func Attach(target string, opts Options) error {
	manager, match, err := attach.Find(target, ignore)
	if err == nil {
		_, err = manager.Attach(match.Target, opts.request())
	}
	return err
}

// Detach returns a target to the kernel's own policy. One that has no policy is no error.
func Detach(target string) error {
	manager, match, err := attach.Find(target, ignore)
	if err != nil || !match.Attached {
		return err
	}
	return manager.Detach(match.ID)
}

// StatusOf describes a target's policy, or returns [ErrNotAttached].
func StatusOf(target string) (Status, error) {
	manager, match, err := attach.Find(target, ignore)
	if err != nil {
		return Status{}, err
	}
	if !match.Attached {
		return Status{}, fmt.Errorf("%w to %s", ErrNotAttached, target)
	}
	status, err := manager.Status(match.ID)
	return publish(status), err
}

// List describes all policies on the host, in the order of their targets' names.
func List() ([]Status, error) {
	manager, err := attach.OpenSwept(ignore)
	if err != nil {
		return nil, err
	}
	statuses, err := manager.List()
	var list []Status
	for _, status := range statuses {
		list = append(list, publish(status))
	}
	return list, err
}

// Another target's leftovers must not fail a call. The commands report them.
func ignore(error) {}
