//go:build vm

// Package containers tests cachebpf as users meet it, through Docker, Podman, runc
// and crun. The same tests run on every kernel, with the engine that it offers.
package containers

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/test/guest"
)

// systemsOwn are the BPF objects that were loaded before the first test.
var systemsOwn = guest.BPFObjects()

func TestMain(m *testing.M) { guest.Main(m) }

var must = guest.Must

// status spells out the JSON fields, which are a promise to users.
type status struct {
	Container         string            `json:"container"`
	Name              string            `json:"name"`
	Cgroup            string            `json:"cgroup"`
	Policy            string            `json:"policy"`
	Params            map[string]string `json:"params"`
	Engine            string            `json:"engine"`
	EngineReason      string            `json:"engine_reason"`
	State             string            `json:"state"`
	Hits              int64             `json:"hits"`
	Misses            int64             `json:"misses"`
	Evictions         int64             `json:"evictions"`
	FallbackEvictions int64             `json:"fallback_evictions"`
	CachedBytes       int64             `json:"cached_bytes"`
	LimitBytes        int64             `json:"limit_bytes"`
	MemoryBytes       int64             `json:"memory_bytes"`
	Controls          map[string]string `json:"controls"`
	Enforcement       struct {
		MaxCacheBytes int64    `json:"max_cache_bytes"`
		KeptBytes     int64    `json:"kept_bytes"`
		Unmatched     []string `json:"unmatched"`
	} `json:"enforcement"`
}

func report(t *testing.T, args ...string) []status {
	t.Helper()
	var statuses []status
	must(t, json.Unmarshal([]byte(guest.Run(t, "cachebpf", append(args, "--json")...)), &statuses))
	return statuses
}

// expectPolicy returns the status of a target, on which policy must be deciding.
func expectPolicy(t *testing.T, target, policy string) status {
	t.Helper()
	s := report(t, "status", target)[0]
	if s.Policy != policy || s.State != "active" || s.Engine != guest.Engine() || s.EngineReason == "" {
		t.Fatalf("want %s active on the %s engine, got %+v", policy, guest.Engine(), s)
	}
	return s
}

// expectFailure runs a command that must fail, with all of wants on one line.
func expectFailure(t *testing.T, cmd *exec.Cmd, wants ...string) {
	t.Helper()
	out, err := cmd.CombinedOutput()
	for line := range strings.Lines(string(out)) {
		if err != nil && !slices.ContainsFunc(wants, func(want string) bool { return !strings.Contains(line, want) }) {
			t.Log(strings.TrimSpace(string(out)))
			return
		}
	}
	t.Fatalf("%s: want a failure with %q, got %v:\n%s", cmd, wants, err, out)
}

func expectLogged(t *testing.T, container, want string) {
	t.Helper()
	guest.Eventually(t, func() error {
		if log := guest.Run(t, "journalctl", "-t", "cachebpf", "CACHEBPF_CONTAINER="+container); !strings.Contains(log, want) {
			return fmt.Errorf("the journal lacks %q:\n%s", want, log)
		}
		return nil
	})
}

func setConfig(t *testing.T, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(config.Path), 0o755))
	guest.Write(t, config.Path, content)
	t.Cleanup(func() { must(t, os.RemoveAll(config.Path)) })
}

// leftovers lists all that cachebpf holds. It does not ask cachebpf, which would sweep.
func leftovers() []string {
	found := slices.DeleteFunc(guest.BPFObjects(), func(object string) bool { return slices.Contains(systemsOwn, object) })
	for _, root := range []string{"/run/cachebpf", "/sys/fs/bpf/cachebpf"} {
		_ = filepath.WalkDir(root, func(path string, entry os.DirEntry, err error) error {
			// What all attachments share may stay: the top directories and the agent's socket.
			if err == nil && (entry.Type().IsRegular() || strings.Count(path[len(root):], "/") > 1) {
				found = append(found, path)
			}
			return nil
		})
	}
	if watchers, err := guest.Try("pgrep", "--list-full", "--full", "cachebpf detach"); err == nil {
		found = append(found, watchers)
	}
	return found
}

// expectNothingLeft polls, since the kernel frees BPF objects a little later.
func expectNothingLeft(t *testing.T) {
	t.Helper()
	guest.Eventually(t, func() error {
		if found := leftovers(); len(found) > 0 {
			return fmt.Errorf("left over: %q", found)
		}
		return nil
	})
}

// expectEveryKindHeld shows that leftovers sees what it is there to find.
func expectEveryKindHeld(t *testing.T) {
	t.Helper()
	held := strings.Join(leftovers(), "\n")
	for _, kind := range []string{"program ", "map ", "/sys/fs/bpf/cachebpf/", record.Dir} {
		if !strings.Contains(held, kind) {
			t.Errorf("no %q among:\n%s", kind, held)
		}
	}
}
