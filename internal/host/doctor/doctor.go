// Package doctor finds out what works on this host, and the fix for what does not.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/config/nriconfig"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/host/install"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/internal/text"
)

// Result is the outcome of a check.
type Result string

const (
	// OK needs no attention.
	OK Result = "ok"
	// Warn keeps no container from getting its policy now.
	Warn Result = "warn"
	// Fail keeps some from it.
	Fail Result = "fail"
)

// Finding is one check. Its JSON form is what doctor --json prints.
type Finding struct {
	Check  string `json:"check"`
	Result Result `json:"result"`
	Detail string `json:"detail"`
	// Fix is set unless the result is OK.
	Fix string `json:"fix,omitempty"`
}

func ok(check, detail string) Finding { return Finding{check, OK, detail, ""} }

func fail(check, detail, fix string) Finding { return Finding{check, Fail, detail, fix} }

// Examine runs all checks. It leaves nothing changed, but may wake the agent.
func Examine(ctx context.Context, host *install.Host) []Finding {
	cfg, configFinding := checkConfig(config.Path)
	engineName, engineFinding := checkEngine(cfg)
	findings := []Finding{checkKernel(), checkCgroups(), checkBPFFS(), configFinding}
	findings = append(findings, checkPluginConfig("/etc/nri/conf.d")...)
	findings = append(findings, engineFinding, checkAgent(host.Agent(ctx), engineName))
	findings = append(findings, checkPageCache(engineName)...)
	return append(findings, checkRuntimes(ctx, host.Runtimes(ctx))...)
}

func checkKernel() Finding {
	const check = "kernel"
	var name unix.Utsname
	_ = unix.Uname(&name) // It fails only for a bad pointer.
	release := unix.ByteSliceToString(name.Release[:])
	if pagecache.CheckBTF() != nil {
		return fail(check, "Linux "+release+" has no BTF", "boot a kernel built with CONFIG_DEBUG_INFO_BTF=y, as those of the major distributions are")
	}
	return ok(check, "Linux "+release+", with BTF")
}

func checkCgroups() Finding {
	const check = "cgroups"
	if err := cgroup.CheckV2(); err != nil {
		return fromError(check, Fail, err)
	}
	controllers, _ := os.ReadFile(cgroup.Root + "/cgroup.controllers") // Unreadable is as bad as empty.
	if !slices.Contains(strings.Fields(string(controllers)), "memory") {
		return fail(check, "cgroup v2 has no memory controller", "boot with cgroup_enable=memory, and without cgroup_disable=memory")
	}
	return ok(check, "v2, with the memory controller")
}

func checkBPFFS() Finding {
	const check, dir = "bpffs", "/sys/fs/bpf"
	var mount unix.Statfs_t
	if err := unix.Statfs(dir, &mount); err != nil || mount.Type != unix.BPF_FS_MAGIC {
		return fail(check, "no BPF file system is mounted on "+dir, "sudo mount -t bpf bpf "+dir)
	}
	return ok(check, "mounted on "+dir)
}

// checkConfig returns the defaults for a bad file, so that the other checks can go on.
func checkConfig(path string) (config.Config, Finding) {
	const check = "config"
	cfg, err := config.Load(path)
	if err != nil {
		return config.Default(), fail(check, err.Error(), "correct the file, or remove it to get the defaults")
	}
	if _, err := os.Stat(path); err != nil {
		return cfg, ok(check, "the defaults, as there is no "+path)
	}
	return cfg, ok(check, path)
}

// checkPluginConfig checks the file that a runtime would give the NRI plugin, if any.
func checkPluginConfig(dir string) []Finding {
	const check = "nri-config"
	for _, path := range []string{dir + "/50-cachebpf.conf", dir + "/cachebpf.conf"} {
		data, err := text.ReadFile(path, config.MaxFileBytes)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err == nil {
			_, err = nriconfig.Parse(data)
		}
		if err != nil {
			return []Finding{fail(check, fmt.Sprintf("%s: %v", path, err), "correct the file, and restart containerd or CRI-O")}
		}
		return []Finding{ok(check, path)}
	}
	return nil
}

func checkEngine(cfg config.Config) (name string, finding Finding) {
	const check = "engine"
	if os.Geteuid() != 0 {
		return "", fail(check, "only root can probe the engines", "sudo cachebpf doctor")
	}
	selected, why, err := attach.SelectEngine(attach.Engines(0), cfg.Engine) // It makes no change.
	if err != nil {
		return "", fail(check, err.Error(), "do what is named there for either engine; the portable one needs no patched kernel")
	}
	return selected.Name(), ok(check, selected.Name()+": "+why)
}

func checkAgent(wiring install.Wiring, engineName string) Finding {
	const check = "agent"
	if engineName == engine.Portable {
		if err := api.Ping(); err != nil {
			return fromError(check, Fail, err)
		}
	}
	switch {
	case wiring.Unused != "":
		return ok(check, "not managed: "+wiring.Unused)
	case wiring.Problem == "":
		return ok(check, "systemd starts it on demand")
	case engineName == engine.Kernel:
		return Finding{check, Warn, wiring.Problem + "; the kernel engine does without, but not for auto, observe or saved_bytes", wiring.Fix}
	case engineName == engine.Portable:
		return Finding{check, Warn, wiring.Problem + "; one that was started otherwise answers", wiring.Fix}
	default:
		return fail(check, wiring.Problem, wiring.Fix)
	}
}
