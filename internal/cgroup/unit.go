package cgroup

import (
	"os"
	"path/filepath"
	"strings"
)

const serviceSuffix = ".service"

// ServiceName returns the name of the systemd service whose cgroup dir is, or "".
func ServiceName(dir string) string {
	if !strings.HasSuffix(dir, serviceSuffix) {
		return ""
	}
	// systemd puts "_" before a name that the kernel might use for a file, such as cpu.service.
	return strings.TrimPrefix(filepath.Base(dir), "_")
}

// OfService finds the cgroup of a running service of the system's systemd, below dir.
// It looks only in slices: any other cgroup may belong to a user or a container.
func OfService(dir, name string) (found string, ok bool) {
	if !strings.HasSuffix(name, serviceSuffix) {
		return "", false
	}
	entries, _ := os.ReadDir(dir) // A slice may vanish meanwhile.
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if ServiceName(path) == name {
			return path, true
		}
		if strings.HasSuffix(path, ".slice") {
			if found, ok = OfService(path, name); ok {
				return found, true
			}
		}
	}
	return "", false
}
