package install

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// image is a system in a directory, with the programs in /usr/bin.
type image struct {
	*Host
	t *testing.T
}

func newImage(t *testing.T, daemons ...string) image {
	t.Helper()
	root := t.TempDir()
	img := image{&Host{Root: root, Source: root + "/usr/bin"}, t}
	img.chmod("/", 0o755)
	for _, name := range append(daemons, mainProgram, wrapperProgram, pluginProgram, "../lib/systemd/systemd") {
		img.write("/usr/bin/"+name, "program "+name)
		img.chmod("/usr/bin/"+name, 0o755)
	}
	return img
}

func (img image) must(err error) {
	img.t.Helper()
	if err != nil {
		img.t.Fatal(err)
	}
}

func (img image) write(name, content string) {
	img.t.Helper()
	img.must(os.MkdirAll(filepath.Dir(img.path(name)), 0o755))
	img.must(os.WriteFile(img.path(name), []byte(content), 0o644))
}

func (img image) chmod(name string, mode fs.FileMode) {
	img.t.Helper()
	img.must(os.Chmod(img.path(name), mode))
}

// files maps each file to its content, and each link to "-> target".
func (img image) files() map[string]string {
	img.t.Helper()
	files := map[string]string{}
	img.must(fs.WalkDir(os.DirFS(img.Root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		state, err := img.current("/" + name)
		if files["/"+name] = string(state.data); state.link != "" {
			files["/"+name] = "-> " + state.link
		}
		return err
	}))
	return files
}

func (img image) wantFiles(want map[string]string) {
	img.t.Helper()
	if diff := cmp.Diff(want, img.files()); diff != "" {
		img.t.Errorf("files (-want +got):\n%s", diff)
	}
}

func (img image) wantFile(name, want string) {
	img.t.Helper()
	if diff := cmp.Diff(want, img.files()[name]); diff != "" {
		img.t.Errorf("%s (-want +got):\n%s", name, diff)
	}
}

func (img image) install(names ...string) string {
	img.t.Helper()
	var out bytes.Buffer
	img.must(img.Install(img.t.Context(), names, Options{Out: &out}))
	return out.String()
}

func (img image) uninstall(names ...string) {
	img.t.Helper()
	img.must(img.Uninstall(img.t.Context(), names, Options{Out: new(bytes.Buffer)}))
}

// wantRefusal checks that install fails with the words, and changes nothing.
func (img image) wantRefusal(words string, names ...string) {
	img.t.Helper()
	before := img.files()
	err := img.Install(img.t.Context(), names, Options{Out: new(bytes.Buffer)})
	if err == nil || !strings.Contains(err.Error(), words) {
		img.t.Errorf("install: %v, want an error with %q", err, words)
	}
	img.wantFiles(before)
}

func (img image) problems() map[string]string {
	problems := map[string]string{}
	for _, wiring := range append(img.Runtimes(img.t.Context()), img.Agent(img.t.Context())) {
		if wiring.Problem != "" {
			problems[wiring.Name] = wiring.Problem + ": " + wiring.Fix
		}
	}
	return problems
}

func TestInstallRepeatsAndUninstallRestores(t *testing.T) {
	img := newImage(t, "dockerd", "podman", "containerd", "crio")
	img.write(daemonJSON, `{"iptables":false,   "bridge": "none"}`)
	img.write(containerdTOML, "# Ours.\nversion = 2\n")
	before := img.files()
	if got := img.problems(); len(got) != 5 {
		t.Errorf("problems before install: %q, want one for each target", got)
	}

	img.install()
	wired := img.files()
	if got := img.problems(); len(got) != 0 {
		t.Errorf("problems after install: %q", got)
	}
	if out := img.install(); out != "No file needs to change.\n" {
		t.Errorf("second install printed %q", out)
	}
	img.wantFiles(wired)

	img.uninstall()
	img.wantFiles(before)
	img.uninstall()
	img.wantFiles(before)
}

func TestInstallWiresOnlyWhatIsPresent(t *testing.T) {
	img := newImage(t, "podman", "containerd")
	img.write(containerdTOML, "disabled_plugins = [\"cri\"]\n")
	if out := img.install(); !strings.Contains(out, "Left containerd alone") {
		t.Errorf("install printed %q", out)
	}
	for name, want := range map[string]bool{hookFileName(hooksDir, "poststop"): true, agentEnabled: true, daemonJSON: false, defaultPlugin: false} {
		if img.exists(name) != want {
			t.Errorf("%s exists: %t, want %t", name, !want, want)
		}
	}
	img.wantRefusal("disabled_plugins", "containerd")
}

func TestDryRunChangesNothing(t *testing.T) {
	img := newImage(t, "dockerd")
	before := img.files()
	var out bytes.Buffer
	img.must(img.Install(t.Context(), nil, Options{DryRun: true, Out: &out}))
	img.wantFiles(before)
	if !strings.Contains(out.String(), "would write "+daemonJSON) {
		t.Errorf("printed %q", &out)
	}
}

func TestNames(t *testing.T) {
	img := newImage(t)
	img.install(" CRI-O", "Podman")
	img.wantFile(crioDropIn, crioSettings)
	if err := img.Install(t.Context(), []string{"dokcer"}, Options{}); !errors.Is(err, ErrUnknownTarget) {
		t.Errorf("got %v", err)
	}
}

func TestFailedWriteUndoesTheOthers(t *testing.T) {
	img := newImage(t)
	img.write(daemonJSON, `{"debug": true}`)
	img.write("/etc/crio", "a file where a directory should be")
	img.wantRefusal(crioDropIn, "docker", "podman", "crio")
}

func TestProgramsThatOthersCanReplaceAreCopied(t *testing.T) {
	for _, loose := range []string{"/usr/bin", "/usr/bin/cachebpf-runc"} {
		img := newImage(t)
		img.chmod(loose, 0o757)
		img.install("docker")
		img.wantFile(wrapperLink, "-> /usr/local/bin/cachebpf-runc")
		img.wantFile("/usr/local/bin/cachebpf", "program cachebpf")

		img.chmod(copyDir, 0o757)
		img.wantRefusal("others can write to "+copyDir, "docker")
	}
}

func TestMissingProgram(t *testing.T) {
	img := newImage(t, "podman")
	img.install()
	img.must(os.Remove(img.path("/usr/bin/cachebpf")))
	if got := img.problems()["podman"]; !strings.Contains(got, "/usr/bin/cachebpf is missing") {
		t.Errorf("problem: %q", got)
	}
	img.wantRefusal("go install ./cmd/...", "docker")
}

func TestPodmanHooksDirOverride(t *testing.T) {
	for list, wantProblem := range map[string]bool{
		`["/etc/hooks"]`: true, `["/etc/hooks", "` + hooksDir + `/"]`: false, `["/etc/hooks", {append = true}]`: false,
	} {
		img := newImage(t, "podman")
		img.write("/etc/containers/containers.conf.d/1.conf", "[engine]\nhooks_dir = "+list)
		img.install()
		if got := img.problems()["podman"]; strings.Contains(got, "hooks_dir") != wantProblem {
			t.Errorf("hooks_dir = %s: problem %q", list, got)
		}
	}
}

func TestSharedPluginStaysForTheOtherRuntime(t *testing.T) {
	img := newImage(t, "containerd", "crio")
	img.install()
	img.uninstall("containerd")
	img.wantFile(defaultPlugin, "-> /usr/bin/cachebpf-nri")
}
