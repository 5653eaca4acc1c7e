package cgroup

import (
	"os"
	"path/filepath"
	"testing"
)

func TestOfService(t *testing.T) {
	root := t.TempDir()
	services := map[string]string{
		"db.service":         "system.slice/db.service",
		"pg@17-main.service": "system.slice/system-pg.slice/pg@17-main.service",
		"cpu.service":        "system.slice/_cpu.service",
	}
	const inContainer = "machine.slice/libpod-1.scope/system.slice/"
	dirs := []string{inContainer + "db.service", inContainer + "inner.service"}
	for _, dir := range services {
		dirs = append(dirs, dir)
	}
	for _, dir := range dirs {
		if err := os.MkdirAll(filepath.Join(root, dir), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	for name, want := range services {
		if got, _ := OfService(root, name); got != filepath.Join(root, want) {
			t.Errorf("%s is in %q, want %s", name, got, want)
		}
	}
	for _, name := range []string{"inner.service", "db", ""} {
		if got, ok := OfService(root, name); ok {
			t.Errorf("found %q in %s", name, got)
		}
	}
}
