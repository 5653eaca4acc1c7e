package cgroup

import (
	"path/filepath"
	"strings"
)

// ServiceName returns the name of the systemd service whose cgroup dir is, or "".
func ServiceName(dir string) string {
	if !strings.HasSuffix(dir, ".service") {
		return ""
	}
	// systemd puts "_" before a name that the kernel might use for a file, such as cpu.service.
	return strings.TrimPrefix(filepath.Base(dir), "_")
}

// OfService finds the cgroup of a running service of the system's systemd, below root.
// It looks only in slices: any other cgroup may belong to a user or a container.
func OfService(root, name string) (found string, ok bool) {
	Walk(root, func(dir string) bool {
		if !ok && name != "" && ServiceName(dir) == name {
			found, ok = dir, true
		}
		return dir == root || strings.HasSuffix(dir, ".slice")
	})
	return found, ok
}
