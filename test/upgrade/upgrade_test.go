//go:build vm

// Package upgrade has an earlier release make attachments, policies and recordings, and this one use them.
package upgrade

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	old, current = job.Files + "/old/cachebpf", "cachebpf"
	limit, size  = 48 * guest.MiB, 64 * guest.MiB
)

var must = guest.Must

func runJSON(t *testing.T, program string, args ...string) (objects []map[string]any) {
	t.Helper()
	must(t, json.Unmarshal([]byte(guest.Run(t, program, append(args, "--json")...)), &objects))
	return objects
}

// asOld puts the earlier release's programs on the PATH, its agent included, for a while.
func asOld(t *testing.T, use func()) {
	restart := func(path string) {
		guest.StopAgent(t, syscall.SIGTERM)
		defer guest.StartAgent(t)
		t.Setenv("PATH", path)
	}
	defer restart(os.Getenv("PATH"))
	restart(filepath.Dir(old) + ":" + os.Getenv("PATH"))
	use()
}

// status waits out an emulator that stalls the agent.
func status(t *testing.T, program string, cgroup guest.Cgroup) (fields map[string]any) {
	t.Helper()
	guest.Eventually(t, func() error {
		if fields = runJSON(t, program, "status", string(cgroup))[0]; fields["state"] == string(engine.Suspended) {
			return fmt.Errorf("got %v", fields)
		}
		return nil
	})
	return fields
}

type container struct {
	guest.Cgroup
	worker *guest.Worker
	file   string
}

func (c container) loop(t *testing.T) float64 { return c.Loop(t, c.worker, c.file, size, 1) }

// wantSameSeries checks that each earlier series, used as a selector, still finds exactly one, of the same type. It may have more labels.
func wantSameSeries(t *testing.T, earlier, now string) {
	t.Helper()
	name, label := regexp.MustCompile(`^\w+[{ ]`), regexp.MustCompile(`\w+="(?:[^"\\]|\\.)*"`)
	for line := range strings.Lines(earlier) {
		if strings.HasPrefix(line, "#") {
			if strings.HasPrefix(line, "# TYPE") && !strings.Contains(now, line) {
				t.Errorf("the metrics have lost %s", line)
			}
			continue
		}
		found := 0
		for other := range strings.Lines(now) {
			labels := label.FindAllString(other, -1)
			lacks := func(pair string) bool { return !slices.Contains(labels, pair) }
			if name.FindString(other) == name.FindString(line) && !slices.ContainsFunc(label.FindAllString(line, -1), lacks) {
				found++
			}
		}
		if found != 1 {
			t.Errorf("%d series match %s", found, line)
		}
	}
}

func TestAttachmentsOutliveAnUpgrade(t *testing.T) {
	must(t, os.MkdirAll(filepath.Dir(config.Path), 0o755))
	guest.Write(t, config.Path, "engine = 'auto'\n[limits]\nmax_attachments = 8\nmax_cache_size = '1GiB'\n")
	containers, before := map[string]container{}, map[string]map[string]any{}
	var metrics string
	asOld(t, func() {
		for _, policy := range []string{"mru", "clock", "noop", "bypass"} {
			c := container{Cgroup: guest.NewCgroup(t, limit), file: guest.NewFile(t, guest.Dir(t), size)}
			guest.Run(t, old, "attach", string(c.Cgroup), policy)
			c.worker = c.Worker(t)
			c.loop(t)
			containers[policy], before[policy] = c, status(t, old, c.Cgroup)
		}
		// A package's programs are replaced before its agent is restarted.
		if now := status(t, job.Product+"/cachebpf", containers["mru"].Cgroup); now["state"] != "active" {
			t.Errorf("the new status of the old agent's policy: %v", now)
		}
		if out, err := guest.Try(job.Product+"/cachebpf", "attach", string(containers["mru"].Cgroup), "auto"); err == nil {
			t.Errorf("the old agent has taken auto, which it cannot steer: %s", out)
		}
		metrics = guest.Run(t, old, "metrics")
	})

	wantSameSeries(t, metrics, guest.Run(t, current, "metrics"))
	containers["bypass"].Set(t, "memory.max", "max")
	for policy, c := range containers {
		t.Run(policy, func(t *testing.T) {
			share, after := c.loop(t), status(t, current, c.Cgroup)
			t.Logf("a pass read %.2f of the file; %v", share, after)
			gain := func(counter string) float64 { return after[counter].(float64) - before[policy][counter].(float64) }
			if after["state"] != "active" || after["attached_at"] != before[policy]["attached_at"] || gain("misses") <= 0 {
				t.Errorf("before the upgrade it had %v", before[policy])
			}
			if policy != "noop" && gain("evictions") <= gain("fallback_evictions") || policy == "mru" && share > 0.6 {
				t.Error("the policy does not decide")
			}
			for _, field := range slices.Sorted(maps.Keys(before[policy])) {
				if _, kept := after[field]; !kept {
					t.Errorf("status has lost the field %s", field)
				}
			}
		})
	}

	t.Run("switch and detach", func(t *testing.T) {
		// The earlier release's hook may still be at work, with the new agent.
		guest.Run(t, old, "attach", string(containers["noop"].Cgroup), "mru")
		guest.Run(t, current, "attach", string(containers["clock"].Cgroup), "mru")
		for _, policy := range []string{"noop", "clock"} {
			if share := containers[policy].loop(t); share > 0.6 {
				t.Errorf("with mru in place of %s, a pass read %.2f of the file", policy, share)
			}
		}
		for _, c := range containers {
			guest.Run(t, current, "detach", string(c.Cgroup))
		}
		if left, _ := filepath.Glob("/sys/fs/bpf/cachebpf/*"); len(left) > 0 {
			t.Errorf("left over: %v", left)
		}
	})
}

func TestAnOldPolicyFileAttaches(t *testing.T) {
	a := guest.NewCgroup(t, limit).Attach(t, "clock", "turns", "2")
	a.Loop(t, a.Worker(t), guest.NewFile(t, guest.Dir(t), size), size, 1)
	if s := a.Active(t); s.Evictions <= s.FallbackEvictions {
		t.Errorf("got %+v", s)
	}
}

func TestAnOldRecordingGivesTheSameResults(t *testing.T) {
	var recording string
	asOld(t, func() {
		cgroup := guest.NewCgroup(t, limit)
		worker, r := cgroup.Worker(t), cgroup.Record(t, 4)
		cgroup.Loop(t, worker, guest.NewFile(t, guest.Dir(t), size), size, 3)
		if recording = r.Path; len(r.Stop(t).Requests) < size/guest.PageSize/2 {
			t.Fatal("it is nearly empty")
		}
	})
	simulate := []string{"simulate", "--policy=mru,s3fifo,lirs,clock,optimal", "--pages=12000", recording}
	if diff := cmp.Diff(runJSON(t, old, simulate...), runJSON(t, current, simulate...)); diff != "" {
		t.Errorf("simulate (-old +new):\n%s", diff)
	}
	if best := runJSON(t, current, "advise", recording)[0]; best["read_ratio"].(float64) > 0.6 {
		t.Errorf("advise gives %v", best)
	}
}
