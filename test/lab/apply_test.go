//go:build privileged

package lab

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

// miniature is a Linux tree of a few lines, and a kernel/ for it with the real apply.sh.
type miniature struct {
	*testing.T
	tree, kernel string
}

func newMiniature(t *testing.T) miniature {
	m := miniature{t, filepath.Join(t.TempDir(), "a tree"), t.TempDir()}
	if err := copyPath(t.Context(), "../../kernel/apply.sh", m.kernel+"/apply.sh"); err != nil {
		t.Fatal(err)
	}
	write(t, m.tree+"/Makefile", "VERSION = 6\nPATCHLEVEL = 12\n")
	for _, name := range []string{"vmscan", "swap", "rmap"} {
		write(t, m.tree+"/mm/"+name+".c", "plain\n")
	}
	write(t, m.kernel+"/include/linux/cachebpf.h", "header\n")
	write(t, m.kernel+"/mm/cachebpf/a.c", "a\n")
	write(t, m.kernel+"/hooks.patch", hook("vmscan", "hooked")+hook("swap", "hooked"))
	return m
}

func hook(name, text string) string {
	return "--- a/mm/" + name + ".c\n+++ b/mm/" + name + ".c\n@@ -1 +1 @@\n-plain\n+" + text + "\n"
}

// apply returns the new text of each source file that apply.sh wrote or removed.
func (m miniature) apply() (map[string]string, error) {
	long, changes := time.Unix(1e9, 0), map[string]string{}
	m.walk(func(name string) error {
		changes[name] = "removed"
		return os.Chtimes(filepath.Join(m.tree, name), long, long)
	})
	err := run(command(m.Context(), m.kernel+"/apply.sh", m.tree))
	m.walk(func(name string) error {
		path := filepath.Join(m.tree, name)
		if info, err := os.Stat(path); err != nil || info.ModTime().Equal(long) {
			delete(changes, name)
			return err
		}
		text, err := os.ReadFile(path)
		changes[name] = strings.TrimSpace(string(text))
		return err
	})
	return changes, err
}

func (m miniature) walk(visit func(name string) error) {
	err := fs.WalkDir(os.DirFS(m.tree), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || strings.HasPrefix(name, ".cachebpf/") {
			return err
		}
		return visit(name)
	})
	if err != nil {
		m.Fatal(err)
	}
}

func (m miniature) expect(want map[string]string) {
	m.Helper()
	got, err := m.apply()
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		m.Fatalf("error %v; changes (-want +got):\n%s", err, diff)
	}
}

func TestApplyWritesOnlyWhatChanges(t *testing.T) {
	m := newMiniature(t)
	m.expect(map[string]string{
		"mm/vmscan.c": "hooked", "mm/swap.c": "hooked", "mm/cachebpf/a.c": "a", "include/linux/cachebpf.h": "header",
	})
	m.expect(map[string]string{})

	write(t, m.kernel+"/hooks.patch", hook("vmscan", "hooked")+hook("rmap", "new"))
	if err := os.Rename(m.kernel+"/mm/cachebpf/a.c", m.kernel+"/mm/cachebpf/b.c"); err != nil {
		t.Fatal(err)
	}
	m.expect(map[string]string{
		"mm/swap.c": "plain", "mm/rmap.c": "new", "mm/cachebpf/a.c": "removed", "mm/cachebpf/b.c": "a",
	})
}

func TestApplyRefusesAndChangesNothing(t *testing.T) {
	for _, tc := range []struct{ file, text, want string }{
		{"Makefile", "VERSION = 6\nPATCHLEVEL = 1\n", "is Linux 6.1: cachebpf needs a 6.12 tree"},
		{"mm/swap.c", "changed\n", "hooks.patch does not fit"},
	} {
		m := newMiniature(t)
		write(t, filepath.Join(m.tree, tc.file), tc.text)
		if changes, err := m.apply(); err == nil || !strings.Contains(err.Error(), tc.want) || len(changes) > 0 {
			t.Errorf("%s: got %v and changes %v, want %q", tc.file, err, changes, tc.want)
		}
	}
}
