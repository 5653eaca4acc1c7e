package policies

import (
	"archive/zip"
	"bytes"
	"debug/elf"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/bpf"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEverySourceIsInTheCatalogueAndTheDocs(t *testing.T) {
	sources, err := filepath.Glob("*.bpf.c")
	must(t, err)
	docs, err := os.ReadFile("../docs/policies.md")
	must(t, err)
	if len(sources) != len(builtinNames()) {
		t.Errorf("the sources are %s, and the catalogue has %s", sources, builtinNames())
	}
	for _, source := range sources {
		policy, err := Lookup(strings.TrimSuffix(source, ".bpf.c"))
		must(t, err)
		wants := []string{"| `" + policy.Name + "` | " + policy.Summary + " | " + policy.Wins + " | " + policy.Loses + " |"}
		for _, param := range policy.Params {
			wants = append(wants, "| `"+policy.Name+"` | `"+param.Name+"` | `"+param.Default+"` |")
		}
		for _, want := range wants {
			if !bytes.Contains(docs, []byte(want)) {
				t.Errorf("docs/policies.md lacks the row\n%s", want)
			}
		}
	}
}

func TestSpellings(t *testing.T) {
	for spelling, want := range map[string]string{"S3-FIFO": "s3fifo", "get_scan": "get-scan", "GetScan": "get-scan", "Tiny_LFU": "tinylfu"} {
		if policy, err := Lookup(spelling); err != nil || policy.Name != want {
			t.Errorf("%q gives %v, %v", spelling, policy, err)
		}
	}
	for _, name := range []string{"", "sive", "../compiled/mru", "mru.policy"} {
		if _, err := Lookup(name); !errors.Is(err, ErrUnknown) {
			t.Errorf("%q gives %v", name, err)
		}
	}
}

// withABI returns a compiled policy that claims another version of the SDK.
func withABI(t *testing.T, compiled []byte, version byte) []byte {
	archive, err := zip.NewReader(bytes.NewReader(compiled), int64(len(compiled)))
	must(t, err)
	object, err := fs.ReadFile(archive, "kernel.o")
	must(t, err)
	file, err := elf.NewFile(bytes.NewReader(object))
	must(t, err)
	object[file.Section("cachebpf.abi").Offset] = version

	var out bytes.Buffer
	writer := zip.NewWriter(&out)
	entry, err := writer.Create("kernel.o")
	must(t, err)
	_, err = entry.Write(object)
	must(t, errors.Join(err, writer.Close()))
	return out.Bytes()
}

func TestCustomPolicies(t *testing.T) {
	compiled, err := builtin.ReadFile("compiled/mru.policy")
	must(t, err)
	abi1, err := os.ReadFile("../bpf/testdata/clock-abi1.policy")
	must(t, err)
	write := func(path string, data []byte) error { return os.WriteFile(path, data, 0o644) }
	for name, c := range map[string]struct {
		spoil func(file string) error
		want  string
	}{
		"sound":              {func(string) error { return nil }, ""},
		"writable file":      {func(file string) error { return os.Chmod(file, 0o664) }, "chmod go-w"},
		"writable directory": {func(file string) error { return os.Chmod(filepath.Dir(file), 0o757) }, "chmod go-w"},
		"writable parent":    {func(file string) error { return os.Chmod(filepath.Dir(filepath.Dir(file)), 0o777) }, "chmod go-w"},
		"link": {func(file string) error {
			return errors.Join(os.Rename(file, file+".real"), os.Symlink(file+".real", file))
		}, "not a regular file"},
		"two spellings": {func(file string) error { return write(filepath.Dir(file)+"/MyOwn.policy", compiled) }, "keep one"},
		"cut short":     {func(file string) error { return write(file, compiled[:len(compiled)/2]) }, "not a compiled policy"},
		"oversized":     {func(file string) error { return os.Truncate(file, bpf.MaxSize+1) }, "16"},
		"older SDK":     {func(file string) error { return write(file, abi1) }, "built by an earlier release; rebuild it with `cachebpf build`"},
		"newer SDK":     {func(file string) error { return write(file, withABI(t, compiled, bpf.ABI+1)) }, "unsupported SDK version 3"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := customDir{path: filepath.Join(t.TempDir(), "policies"), owner: uint32(os.Getuid())}
			file := filepath.Join(dir.path, "my-own.policy")
			must(t, errors.Join(os.Chmod(filepath.Dir(dir.path), 0o755), os.Mkdir(dir.path, 0o755), write(file, compiled), c.spoil(file)))

			policy, err := dir.lookup("My_Own")
			if c.want == "" && (err != nil || policy.Name != "my-own" || !slices.Contains(dir.catalogue(), "my-own")) {
				t.Errorf("got %v, %v", policy, err)
			}
			if c.want != "" && (err == nil || !strings.Contains(err.Error(), c.want)) {
				t.Errorf("got %v, want %q", err, c.want)
			}
			if _, err := dir.lookup("mru"); err != nil {
				t.Errorf("a built-in policy: %v", err)
			}
		})
	}
}

func TestACustomPolicyCannotHaveABuiltInName(t *testing.T) {
	compiled, err := builtin.ReadFile("compiled/fifo.policy")
	must(t, err)
	for file, refused := range map[string]bool{"auto": true, "observe": true, "MGLRU": true, "classic_lru": true, "mru": false} {
		t.Run(file, func(t *testing.T) {
			if err := CheckName(file); err == nil || !strings.Contains(err.Error(), "built in") {
				t.Errorf("as a new name: got %v", err)
			}
			dir := customDir{path: t.TempDir(), owner: uint32(os.Getuid())}
			path := filepath.Join(dir.path, file+bpf.Extension)
			must(t, os.WriteFile(path, compiled, 0o644))
			if got := dir.catalogue(); !slices.Equal(got, slices.Sorted(slices.Values(builtinNames()))) {
				t.Errorf("the catalogue is %s", got)
			}
			for _, name := range builtinNames() {
				want, err := Builtin(name)
				must(t, err)
				got, err := dir.lookup(name)
				if refused && Normalize(name) == Normalize(file) {
					if err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), "rename the file") {
						t.Errorf("%s: got %v, want to be told to rename %s", name, err, path)
					}
				} else if err != nil || got.Digest() != want.Digest() {
					t.Errorf("%s: got %v, %v; want the built-in policy", name, got, err)
				}
			}
		})
	}
}
