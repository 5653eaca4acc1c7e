//go:build vm

// Package upgrade has each earlier release make attachments, policies and recordings, and this one use them.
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
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	// The releases, by their commits
	first, second = "c526062", "0971359"
	current       = job.Product + "/cachebpf"
	limit, size   = 48 * guest.MiB, 64 * guest.MiB
)

var must = guest.Must

func runJSON(t *testing.T, program string, args ...string) (objects []map[string]any) {
	t.Helper()
	must(t, json.Unmarshal([]byte(guest.Run(t, program, append(args, "--json")...)), &objects))
	return objects
}

// eachRelease gives a test the program of each. The policy clock is the one that it has compiled.
func eachRelease(t *testing.T, test func(t *testing.T, release, old string)) {
	for _, release := range []string{first, second} {
		t.Run(release, func(t *testing.T) {
			installClock(t, release)
			test(t, release, filepath.Join(job.Files, release, "cachebpf"))
		})
	}
}

func installClock(t *testing.T, release string) {
	guest.Run(t, "install", "-D", "-m644", "-t", policies.Dir, filepath.Join(job.Files, release, "clock.policy"))
}

func wantRefusal(t *testing.T, step, program string, args ...string) {
	t.Helper()
	if out, err := guest.Try(program, args...); err == nil || !strings.Contains(out, step) {
		t.Errorf("want %q refused with %q, got %v: %s", args, step, err, out)
	}
}

// asOld puts an earlier release's programs on the PATH, its agent included, for a while.
func asOld(t *testing.T, old string, use func()) {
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
	eachRelease(t, outliveAnUpgrade)
}

func outliveAnUpgrade(t *testing.T, release, old string) {
	containers, before := map[string]container{}, map[string]map[string]any{}
	asked := map[string][]string{"mru": nil, "clock": {"--param", "turns=2"}, "noop": nil, "bypass": nil}
	if release != first {
		asked["auto"] = []string{"--max-cache", "32m"}
	}
	var metrics string
	asOld(t, old, func() {
		for policy, flags := range asked {
			c := container{Cgroup: guest.NewCgroup(t, limit), file: guest.NewFile(t, guest.Dir(t), size)}
			guest.Run(t, old, append([]string{"attach", string(c.Cgroup), policy}, flags...)...)
			c.worker = c.Worker(t)
			c.worker.Scan(t, c.file, guest.ReadSize)
			containers[policy], before[policy] = c, status(t, old, c.Cgroup)
		}
		// A package's programs are replaced before its agent is restarted.
		wantRefusal(t, "systemctl restart cachebpf-agent", current, "attach", string(containers["mru"].Cgroup), "auto")
		metrics = guest.Run(t, old, "metrics")
	})
	if release == first {
		guest.Eventually(t, func() error {
			if out := guest.Run(t, current, "status", string(containers["clock"].Cgroup)); !strings.Contains(out, "cachebpf build") {
				return fmt.Errorf("a policy of ABI 1 has %s", out)
			}
			return nil
		})
		installClock(t, second)
	}

	for policy, c := range containers {
		guest.Eventually(t, func() error {
			if now := status(t, current, c.Cgroup); now["warning"] != nil {
				return fmt.Errorf("%s has %v", policy, now)
			}
			return nil
		})
	}
	wantSameSeries(t, metrics, guest.Run(t, current, "metrics"))
	containers["bypass"].Set(t, "memory.max", "max")
	for policy, c := range containers {
		t.Run(policy, func(t *testing.T) {
			start := status(t, current, c.Cgroup)
			share, after := c.loop(t), status(t, current, c.Cgroup)
			t.Logf("a pass read %.2f of the file; %v", share, after)
			gain := func(counter string) float64 { return after[counter].(float64) - start[counter].(float64) }
			for _, field := range []string{"policy", "params", "controls", "attached_at"} {
				if !cmp.Equal(after[field], before[policy][field]) || after["state"] != "active" || gain("misses") <= 0 {
					t.Fatalf("before the upgrade it had %v", before[policy])
				}
			}
			if policy == "auto" {
				guest.Eventually(t, func() error {
					if cached := c.Stat(t, "memory.stat", "file"); cached > 32*guest.MiB {
						return fmt.Errorf("%d bytes are cached", cached)
					}
					return nil
				})
			} else if policy != "noop" && gain("evictions") <= gain("fallback_evictions") || policy == "mru" && share > 0.6 {
				t.Error("the policy does not decide")
			}
			for _, field := range slices.Sorted(maps.Keys(before[policy])) {
				if _, kept := after[field]; !kept && !slices.Contains([]string{"changes", "evidence", "warning"}, field) {
					t.Errorf("status has lost the field %s", field)
				}
			}
		})
	}

	t.Run("switch and detach", func(t *testing.T) {
		// A plugin of the earlier release may still be at work. On the kernel engine it asks no agent.
		noop := string(containers["noop"].Cgroup)
		if guest.Engine() == engine.Portable {
			wantRefusal(t, "older than the agent; restart it", old, "attach", noop, "mru")
			guest.Run(t, current, "attach", noop, "mru")
		} else {
			guest.Run(t, old, "attach", noop, "mru")
		}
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

func TestAnOldPolicyFileAttachesOrNamesTheStep(t *testing.T) {
	eachRelease(t, func(t *testing.T, release, _ string) {
		cgroup := guest.NewCgroup(t, limit)
		if release == first {
			wantRefusal(t, "cachebpf build", current, "attach", string(cgroup), "clock")
			return
		}
		a := cgroup.Attach(t, "clock", "turns", "2")
		a.Loop(t, a.Worker(t), guest.NewFile(t, guest.Dir(t), size), size, 1)
		if s := a.Active(t); s.Evictions <= s.FallbackEvictions {
			t.Errorf("got %+v", s)
		}
	})
}

func TestAnOldRecordingGivesTheSameResults(t *testing.T) {
	eachRelease(t, func(t *testing.T, _, old string) {
		var recording string
		asOld(t, old, func() {
			cgroup := guest.NewCgroup(t, limit)
			worker, r := cgroup.Worker(t), cgroup.Record(t, 4)
			cgroup.Loop(t, worker, guest.NewFile(t, guest.Dir(t), size), size, 3)
			if recording = r.Path; len(r.Stop(t).Requests) < size/guest.PageSize/2 {
				t.Fatal("it is nearly empty")
			}
		})
		simulate := []string{"simulate", "--policy=mru,s3fifo,lirs,clock,optimal", "--pages=12000", recording}
		then := runJSON(t, old, simulate...)
		installClock(t, second)
		if diff := cmp.Diff(then, runJSON(t, current, simulate...)); diff != "" {
			t.Errorf("simulate (-old +new):\n%s", diff)
		}
		if best := runJSON(t, current, "advise", recording)[0]; best["read_ratio"].(float64) > 0.6 {
			t.Errorf("advise gives %v", best)
		}
	})
}
