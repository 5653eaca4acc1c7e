package pins

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// A pin's lock is its directory's. One that cannot be taken must stop the work that it guards.
func TestALockThatFailsIsAnError(t *testing.T) {
	dir := t.TempDir()
	if err := os.Symlink("loop", dir+"/loop"); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]error{".": nil, "missing": nil, "loop": unix.ELOOP} {
		unlock, err := lock(filepath.Join(dir, name))
		if unlock(); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
}
