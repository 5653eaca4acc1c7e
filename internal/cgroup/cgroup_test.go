package cgroup

import (
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"
)

func tree(t *testing.T, files map[string]string) string {
	t.Helper()
	fsys, root := fstest.MapFS{}, t.TempDir()
	for name, content := range files {
		fsys[name] = &fstest.MapFile{Data: []byte(content)}
	}
	if err := os.CopyFS(root, fsys); err != nil {
		t.Fatal(err)
	}
	return root
}

func TestParseMembership(t *testing.T) {
	for membership, want := range map[string]string{
		"0::/system.slice/a:b.scope\n":      Root + "/system.slice/a:b.scope",
		"1:name=systemd:/x\n0::/docker/c\n": Root + "/docker/c",
		"0::/\n":                            Root,
		"0::/../../host.slice\n":            "",
		"0::/..\n":                          "",
		"4:memory:/docker/c\n":              "",
	} {
		if got, err := parseMembership(membership); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", membership, got, err)
		}
	}
}

func FuzzParseMembership(f *testing.F) {
	f.Add("0::/a/../../b\n")
	f.Add("0::/a\n")
	f.Fuzz(func(t *testing.T, membership string) {
		if dir, err := parseMembership(membership); err == nil && !Contains(Root, dir) {
			t.Errorf("%q gave %s", membership, dir)
		}
	})
}

func TestCrunsContainerIsAttachedWhereItsLimitShows(t *testing.T) {
	for _, c := range []struct{ parent, parentLimit, subLimit, want string }{
		{"c.scope", "100", "100", "c.scope"},
		{"c.scope", "100", "max", "c.scope"},
		{"c.scope", "max", "max", "c.scope"},
		{"c.scope", "max", "100", "c.scope/container"},
		{"shared", "100", "max", "shared/container"},
	} {
		root := tree(t, map[string]string{c.parent + "/memory.max": c.parentLimit, c.parent + "/container/memory.max": c.subLimit})
		if got := InScope(Scope(filepath.Join(root, c.parent, "container"))); got != filepath.Join(root, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestMemoryFiles(t *testing.T) {
	dir := filepath.Join(tree(t, map[string]string{
		"a/memory.max": "max\n", "a/memory.high": "300\n",
		"a/b/memory.max": "500\n", "a/b/memory.stat": "anon 1\nfile 90\nshmem 20\nfile_dirty 5\n",
	}), "a/b")
	if got := Limit(dir); got != 300 {
		t.Errorf("the limit is %d, want the parent's 300", got)
	}
	if got, err := CachedBytes(dir); got != 70 || err != nil {
		t.Errorf("cached: got %d, %v; want 70", got, err)
	}
}
