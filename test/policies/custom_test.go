//go:build vm

package policies

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
	"github.com/cachebpf/cachebpf/test/manual"
)

const clock = policies.Dir + "/clock.policy"

// The guest has no clang, so a test of cmd/cachebpf follows the steps before this one.
func TestTutorialInstallsAndAttaches(t *testing.T) {
	must(t, os.Remove(clock))
	cgroup := guest.NewCgroup(t, limit)
	step := exec.Command("bash", "-ec", `sudo() { "$@"; }; `+manual.Block(t, job.Repo+"/docs/custom-policies.md", "tutorial: install"))
	step.Dir, step.Env = job.Files, append(os.Environ(), "CONTAINER="+string(cgroup))
	t.Log(guest.Output(t, step))
	defer guest.Run(t, "cachebpf", "detach", string(cgroup))
	if status := guest.Run(t, "cachebpf", "status", "--json"); !strings.Contains(status, `"clock"`) || !strings.Contains(status, `"active"`) {
		t.Errorf("got %s", status)
	}
}

func TestAPolicyThatOthersCanWriteIsRefused(t *testing.T) {
	must(t, os.Chmod(clock, 0o666))
	defer func() { must(t, os.Chmod(clock, 0o644)) }()
	if _, err := guest.NewCgroup(t, limit).TryAttach(t, "clock"); err == nil || !strings.Contains(err.Error(), "chmod go-w") {
		t.Errorf("got %v", err)
	}
}
