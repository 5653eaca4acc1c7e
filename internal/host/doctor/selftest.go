package doctor

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// runtimeStores are where the runtimes keep images and volumes, unless told otherwise.
var runtimeStores = []string{
	"/var/lib/docker", "/var/lib/containers", "/var/lib/containerd", "/var/lib/kubelet", "/var/lib/rancher", "/var/snap/docker",
}

// checkPageCache runs the self-tests. Under the kernel engine, only record and advise need the probes.
func checkPageCache(engineName string) []Finding {
	if os.Geteuid() != 0 {
		return nil // The engine's check has said so.
	}
	var findings []Finding
	check, failure := "self-test", Fail
	if engineName == engine.Kernel {
		findings = selfTests(check, Fail, kernel.SelfTest)
		check, failure = "record", Warn
	} else {
		findings = checkStores()
	}
	probes, err := pagecache.Start(0)
	if err != nil {
		return append(findings, fromError(check, failure, err))
	}
	defer probes.Close()
	if probes.Kprobe {
		findings = append(findings, ok("probes", "reads are seen through a kprobe, which is slower: this kernel has no BPF trampolines"))
	}
	return append(findings, selfTests(check, failure, probes.SelfTest)...)
}

// selfTests runs a test on each kind of file system that is mounted.
func selfTests(check string, failure Result, test func(fileSystem string) error) (findings []Finding) {
	var passed []string
	for _, fileSystem := range pagecache.Mounted() {
		switch err := test(fileSystem); {
		case err == nil:
			passed = append(passed, fileSystem)
		case errors.Is(err, pagecache.ErrUntested):
			findings = append(findings, Finding{check, Warn, err.Error(), "attach a policy, and watch cachebpf status for the state ineffective"})
		default:
			findings = append(findings, fromError(check, failure, err))
		}
	}
	if len(passed) > 0 {
		findings = append(findings, ok(check, "pages are seen and dropped on "+strings.Join(passed, ", ")))
	}
	if len(findings) == 0 {
		return []Finding{{check, Warn, "no file system that it can run on is mounted", moveData()}}
	}
	return findings
}

func moveData() string {
	return "keep the containers' data on one of " + strings.Join(pagecache.FileSystems, ", ")
}

// fromError takes an error of the form "cause; fix" apart.
func fromError(check string, result Result, err error) Finding {
	cause, fix := err.Error(), ""
	if at := strings.LastIndex(cause, "; "); at >= 0 {
		cause, fix = cause[:at], cause[at+2:]
	}
	return Finding{check, result, cause, fix}
}

// checkStores warns of a runtime whose files the portable engine cannot act on.
func checkStores() (findings []Finding) {
	for _, store := range runtimeStores {
		if _, err := os.Stat(store); err != nil {
			continue
		}
		mounts, _ := mountinfo.GetMounts(mountinfo.ParentsFilter(store + "/")) // With none, there is nothing to say.
		var holder *mountinfo.Info
		for _, mount := range mounts {
			if strings.HasPrefix(store+"/", strings.TrimSuffix(mount.Mountpoint, "/")+"/") && (holder == nil || len(mount.Mountpoint) >= len(holder.Mountpoint)) {
				holder = mount
			}
		}
		if holder != nil && !slices.Contains(pagecache.FileSystems, holder.FSType) {
			findings = append(findings, Finding{"storage", Warn, fmt.Sprintf("%s is on %s, where the kernel's own policy decides", store, holder.FSType), moveData()})
		}
	}
	return findings
}
