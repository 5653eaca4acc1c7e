package runcwrap

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const wrapperVariable = "CACHEBPF_TEST_AS_WRAPPER"

func TestMain(m *testing.M) {
	if os.Getenv(wrapperVariable) != "" {
		Exec(os.Args[1:])
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// host is a directory that is both the bundle and the whole PATH. Its runc
// prints its arguments and exits with status 7.
type host string

func newHost(t *testing.T, spec string) host {
	t.Helper()
	h := host(t.TempDir())
	h.write(t, "runc", "#!/bin/sh\necho \"runc $*\"\nexit 7\n")
	h.write(t, "config.json", spec)
	return h
}

func (h host) write(t *testing.T, name, content string) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(string(h), name), []byte(content), 0o700); err != nil {
		t.Fatal(err)
	}
}

func (h host) read(name string) string {
	data, _ := os.ReadFile(filepath.Join(string(h), name))
	return string(data)
}

func (h host) wrap(t *testing.T, line string) (output string, status int) {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), self, strings.Fields(line)...)
	cmd.Dir, cmd.Env = string(h), []string{wrapperVariable + "=1", "PATH=" + string(h)}
	out, _ := cmd.CombinedOutput()
	return strings.TrimSpace(string(out)), cmd.ProcessState.ExitCode()
}

const mru = `{"annotations": {"cachebpf.policy": "mru"}}`

func TestHookIsAddedOnCreate(t *testing.T) {
	h := newHost(t, mru)
	h.write(t, "cachebpf", "")
	if out, status := h.wrap(t, "--debug create id"); out != "runc --debug create id" || status != 7 {
		t.Errorf("got %q, status %d", out, status)
	}
	if got := h.read("config.json"); strings.Count(got, `"path":"`+string(h)+`/cachebpf"`) != 2 {
		t.Errorf("config.json is %s", got)
	}
}

// The hook's binary is missing here, too.
func TestEverythingElsePassesUntouched(t *testing.T) {
	for spec, line := range map[string]string{
		`{ "process": {"args": ["cachebpf.policy"]} }`: "create id",
		`{"annotations": {"cachebpf.policy": "none"}}`: "run id",
		`{"annotations": {"cachebpf.policy`:            "create id",
		mru:                                            "delete --force id",
		"":                                             "create --bundle absent id",
	} {
		h := newHost(t, spec)
		if out, status := h.wrap(t, line); out != "runc "+line || status != 7 || h.read("config.json") != spec {
			t.Errorf("%s with %s: got %q, status %d, and %s", line, spec, out, status, h.read("config.json"))
		}
	}
}

func TestMissingHook(t *testing.T) {
	const line = "--log log --log-format json create id"
	h := newHost(t, mru)
	if out, status := h.wrap(t, line); status != 1 || !strings.Contains(out, "install it again") {
		t.Errorf("got %q, status %d", out, status)
	}
	if log := h.read("log"); !strings.HasPrefix(log, `{"level":"error","msg":"cachebpf-runc: the cachebpf program`) {
		t.Errorf("the log is %q", log)
	}

	h = newHost(t, `{"annotations": {"cachebpf.policy": "mru", "cachebpf.on-error": "continue"}}`)
	if out, _ := h.wrap(t, line); out != "runc "+line || !strings.Contains(h.read("log"), `"warning"`) {
		t.Errorf("with on-error=continue: got %q, and the log is %q", out, h.read("log"))
	}
}

func TestChaining(t *testing.T) {
	h := newHost(t, "{}")
	h.write(t, "other", "#!/bin/sh\necho \"other $*\"\n")
	for line, want := range map[string]string{
		"--cachebpf-runtime=other --own-flag list": "other --own-flag list",
		"--cachebpf-runtime=absent list":           "name the real runtime with --cachebpf-runtime",
		"--cachebpf-runtime=/proc/self/exe list":   "is this wrapper itself",
	} {
		if out, _ := h.wrap(t, line); !strings.Contains(out, want) {
			t.Errorf("%s: got %q, want %q", line, out, want)
		}
	}
}
