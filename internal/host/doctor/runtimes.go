package doctor

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"sync"
	"time"

	"golang.org/x/mod/semver"

	"github.com/cachebpf/cachebpf/internal/host/install"
)

// oldest are the first releases with what cachebpf needs of each runtime.
var oldest = map[string]struct{ version, feature string }{
	"docker":     {"24.0", "--annotation"},
	"containerd": {"1.7", "NRI"},
	"crio":       {"1.26", "NRI"},
	"k3s":        {"1.27", "NRI"},
	"rke2":       {"1.27", "NRI"},
}

func checkRuntimes(ctx context.Context, runtimes []install.Wiring) []Finding {
	if len(runtimes) == 0 {
		return []Finding{{"runtimes", Warn, "found no Docker, Podman, containerd, CRI-O, k3s or RKE2", "install one, then: sudo cachebpf install --reload"}}
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	findings := make([]Finding, len(runtimes))
	var asking sync.WaitGroup
	for i, runtime := range runtimes {
		asking.Go(func() {
			out, _ := exec.CommandContext(ctx, runtime.Program, "--version").Output() // No output is judged below.
			findings[i] = judgeRuntime(runtime, string(out))
		})
	}
	asking.Wait()
	return findings
}

var versionPattern = regexp.MustCompile(`\d+\.\d+(\.\d+)?`)

// judgeRuntime takes what the runtime printed for --version.
func judgeRuntime(runtime install.Wiring, banner string) Finding {
	version := versionPattern.FindString(banner)
	switch need := oldest[runtime.Name]; {
	case runtime.Unused != "":
		return ok(runtime.Name, version+", left alone: "+runtime.Unused)
	case runtime.ByHand:
		return Finding{runtime.Name, Warn, runtime.Problem, runtime.Fix}
	case version == "":
		return fail(runtime.Name, runtime.Program+" --version gives no version", "reinstall "+runtime.Name)
	case semver.Compare("v"+version, "v"+need.version) < 0:
		return fail(runtime.Name, fmt.Sprintf("%s has no %s", version, need.feature), fmt.Sprintf("upgrade to %s or later", need.version))
	case runtime.Problem != "":
		return fail(runtime.Name, version+": "+runtime.Problem, runtime.Fix)
	default:
		return ok(runtime.Name, version+", wired")
	}
}
