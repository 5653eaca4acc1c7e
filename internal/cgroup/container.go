package cgroup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// crunSubgroup is where crun, under systemd, puts a container inside its scope.
const crunSubgroup = "container"

// OfContainer returns the cgroup to attach to for a container that is being
// created, given its first process. The bundle's cgroupsPath would not do: its
// meaning depends on the cgroup driver and on nesting.
func OfContainer(pid int) (string, error) {
	dir, err := OfProcess(fmt.Sprint(pid))
	if err != nil {
		return "", err
	}
	dir = InScope(Scope(dir))
	// With cgroups disabled, the container shares the cgroup of whoever started it.
	if own, err := OfProcess("self"); err == nil && Contains(dir, own) {
		return "", fmt.Errorf("the container has no cgroup of its own, and a policy on %s would affect others; start it with cgroups enabled", dir)
	}
	return dir, nil
}

// Scope returns the scope around crun's subgroup, and any other cgroup as it is.
func Scope(dir string) string {
	if parent := filepath.Dir(dir); filepath.Base(dir) == crunSubgroup && strings.HasSuffix(parent, ".scope") {
		return parent
	}
	return dir
}

// InScope returns the cgroup to attach to, given the outermost one that is a
// container's own. That is the one itself, where systemd keeps the limit,
// unless crun's subgroup has a tighter limit, which could not be seen from there.
func InScope(scope string) string {
	if sub := filepath.Join(scope, crunSubgroup); strings.HasSuffix(scope, ".scope") && OwnLimit(sub) < OwnLimit(scope) {
		return sub
	}
	return scope
}

// OfProcess takes a pid, or "self".
func OfProcess(pid string) (string, error) {
	data, err := os.ReadFile(filepath.Join("/proc", pid, "cgroup"))
	if err != nil {
		return "", fmt.Errorf("find the cgroup of process %s: %w", pid, err)
	}
	return parseMembership(string(data))
}

func parseMembership(membership string) (string, error) {
	for line := range strings.Lines(membership) {
		path, ok := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "0::")
		if !ok {
			continue
		}
		if !strings.HasPrefix(path, "/") || strings.Contains(path+"/", "/../") {
			return "", errors.New("the process is outside this cgroup namespace; run cachebpf in the host's")
		}
		return filepath.Join(Root, path), nil
	}
	return "", errors.New("the process is in no cgroup v2")
}
