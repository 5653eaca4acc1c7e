//go:build vm

// Package package_test follows the README on a guest that has never had cachebpf.
package package_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
	"github.com/cachebpf/cachebpf/test/manual"
)

func TestMain(m *testing.M) { guest.Main(m) }

const (
	daemonJSON     = "/etc/docker/daemon.json"
	containerdTOML = "/etc/containerd/config.toml"
)

// The steps depend on each other, as a user's do.
func TestREADME(t *testing.T) {
	prepareHost(t)
	daemonBefore, containerdBefore := guest.Read(t, daemonJSON), guest.Read(t, containerdTOML)
	step := func(name string, run func(*testing.T)) {
		if !t.Run(name, run) {
			log, _ := guest.Try("journalctl", "--no-pager", "-n", "60")
			t.Fatal(log)
		}
	}

	step("install", func(t *testing.T) {
		out := follow(t, "", "install")
		if !regexp.MustCompile(`(?m)^engine +ok +` + guest.Engine()).MatchString(out) {
			t.Errorf("doctor does not name the %s engine", guest.Engine())
		}
	})
	step("man pages and completions", func(t *testing.T) {
		// The guest's dpkg leaves man pages out, so they are read from the package.
		files := t.TempDir()
		guest.Run(t, "sh", "-c", `dpkg-deb -x dist/*.deb "$0"`, files)
		if page := guest.Run(t, "zcat", files+"/usr/share/man/man8/cachebpf-attach.8.gz"); !strings.Contains(page, "max-cache") {
			t.Errorf("the page of attach is:\n%s", page)
		}
		if script := guest.Read(t, "/usr/share/bash-completion/completions/cachebpf"); !strings.Contains(script, "__start_cachebpf") {
			t.Errorf("bash's completion is:\n%s", script)
		}
	})
	// The later blocks use the variable that the first one sets.
	scan := regexp.MustCompile(`(?s)scan='.*?'`).FindString(readmeBlock(t, "docker"))
	step("docker", func(t *testing.T) {
		plain, auto := bytesRead(t, follow(t, "", "docker"))
		wantFewerReads(t, plain, auto)
	})
	step("advise", func(t *testing.T) {
		annotation := regexp.MustCompile(`cachebpf.policy=\S+`).FindString(guest.Run(t, "bash", "-ec", manual.Block(t, job.Repo+"/docs/recipes.md", "test/package: advise")))
		script := strings.ReplaceAll(readmeBlock(t, "docker"), "cachebpf.policy=auto", annotation)
		plain, advised := bytesRead(t, guest.Run(t, "bash", "-ec", script))
		wantFewerReads(t, plain, advised)
	})
	step("podman", func(t *testing.T) {
		plain, auto := bytesRead(t, follow(t, scan, "podman"))
		wantFewerReads(t, plain, auto)
	})
	step("crictl", func(t *testing.T) {
		auto, plain := bytesRead(t, follow(t, scan, "crictl"))
		wantFewerReads(t, plain, auto)
	})

	step("status", func(t *testing.T) {
		if out := follow(t, scan, "status"); !regexp.MustCompile(`scan +auto`).MatchString(out) {
			t.Error("status does not show the container")
		}
	})

	step("upgrade", func(t *testing.T) { testUpgrade(t, "dpkg -i dist/*.deb") })

	step("remove", func(t *testing.T) {
		follow(t, "", "remove")
		if got := guest.Read(t, containerdTOML); got != containerdBefore {
			t.Errorf("containerd's config is now:\n%s", got)
		}
		for _, pattern := range []string{"/sys/fs/bpf/cachebpf", "/run/cachebpf", "/opt/nri/plugins", "/usr/share/containers/oci/hooks.d"} {
			if left, _ := guest.Try("sh", "-c", `find "$0" ! -type d 2>/dev/null`, pattern); left != "" {
				t.Errorf("left over:\n%s", left)
			}
		}
		if left, err := guest.Try("pgrep", "-a", "cachebpf"); err == nil {
			t.Errorf("still running:\n%s", left)
		}
	})
	step("runtimes still work", func(t *testing.T) {
		if got := guest.Run(t, "docker", "info", "--format", "{{.DefaultRuntime}}"); got != "runc" {
			t.Errorf("Docker's default runtime is %s", got)
		}
		guest.Run(t, "docker", "run", "--rm", "busybox", "true")
		guest.Run(t, "podman", "run", "--rm", "--annotation", "cachebpf.policy=mru", "busybox", "true")
		guest.Run(t, "crictl", "rmp", "--all", "--force")
		const examples = job.Repo + "/examples/kubernetes/crictl/"
		guest.Run(t, "crictl", "run", "--no-pull", examples+"container.yaml", examples+"pod.yaml")
		// This one was made with the wrapper, and has run since before the removal.
		guest.Run(t, "docker", "restart", "--time=0", "survivor")
		guest.Run(t, "docker", "rm", "--force", "survivor")
	})
	step("nothing stays once no container needs it", func(t *testing.T) {
		guest.Run(t, "sh", "-c", `dpkg-deb -x dist/*.deb "$0" && "$0"/usr/bin/cachebpf uninstall docker`, t.TempDir())
		if got := guest.Read(t, daemonJSON); got != daemonBefore {
			t.Errorf("daemon.json is now:\n%s", got)
		}
		if got := guest.Run(t, "docker", "info", "--format", "{{json .Runtimes}}"); strings.Contains(got, "cachebpf-runc") {
			t.Errorf("Docker still has the runtime: %s", got)
		}
	})

	// rpm gives the same scripts other arguments, and runs them in another order.
	step("rpm", func(t *testing.T) {
		// Debian's rpm knows of no package that has /bin/sh.
		const install = "rpm --upgrade --replacepkgs --nodeps dist/*.rpm"
		guest.Run(t, "sh", "-c", install)
		guest.Run(t, "cachebpf", "doctor")
		testUpgrade(t, install)
		guest.Run(t, "docker", "rm", "--force", "survivor")
		guest.Run(t, "rpm", "--erase", "cachebpf")
		if guest.Read(t, daemonJSON) != daemonBefore || guest.Read(t, containerdTOML) != containerdBefore {
			t.Error("the runtimes' configs are not as they were")
		}
	})
}

// prepareHost makes the guest a host as the README's reader has it: the runtimes
// are running, NRI is off, busybox is pulled, and the clone has the package built.
func prepareHost(t *testing.T) {
	// The time limits are raised because a busy emulated guest can stall for seconds.
	config, _, _ := strings.Cut(guest.Read(t, containerdTOML), `[plugins."io.containerd.nri.v1.nri"]`)
	guest.Write(t, containerdTOML, config+`[plugins."io.containerd.nri.v1.nri"]
disable = true
plugin_registration_timeout = "60s"
plugin_request_timeout = "60s"
`)
	t.Chdir(job.Repo)
	if err := os.Symlink(job.Files, "dist"); err != nil {
		t.Fatal(err)
	}
	if err := os.Symlink(job.Tools+"/crictl", "/usr/local/bin/crictl"); err != nil { // For sudo's PATH.
		t.Fatal(err)
	}
	const busybox = "docker.io/library/busybox:latest"
	guest.Run(t, "docker", "tag", guest.Image, busybox)
	guest.Run(t, "podman", "tag", guest.Image, busybox)
	guest.Run(t, "ctr", "--namespace=k8s.io", "images", "tag", "docker.io/library/"+guest.Image+":latest", busybox)
}

func readmeBlock(t *testing.T, name string) string {
	t.Helper()
	return manual.Block(t, job.Repo+"/README.md", "test/package: "+name)
}

// follow runs a block of the README, unchanged, after the given prelude.
func follow(t *testing.T, prelude, name string) string {
	t.Helper()
	out := guest.Output(t, exec.Command("bash", "-e", "-c", prelude+"\n"+readmeBlock(t, name)))
	t.Log(out)
	return out
}

func bytesRead(t *testing.T, out string) (first, second float64) {
	t.Helper()
	var counts []float64
	for _, match := range regexp.MustCompile(`read_bytes: (\d+)`).FindAllStringSubmatch(out, -1) {
		count, _ := strconv.ParseFloat(match[1], 64) // They are digits.
		counts = append(counts, count)
	}
	if len(counts) != 2 {
		t.Fatalf("got %d figures, want 2", len(counts))
	}
	return counts[0], counts[1]
}

// wantFewerReads allows for the first pass, which no policy can save, and for those in which auto learns.
func wantFewerReads(t *testing.T, plain, withPolicy float64) {
	t.Helper()
	t.Logf("read %.0f MiB on the kernel's policy and %.0f MiB on cachebpf's", plain/guest.MiB, withPolicy/guest.MiB)
	if withPolicy < 80*guest.MiB || withPolicy > 0.65*plain {
		t.Errorf("the policy read %.2f of what the kernel's read", withPolicy/plain)
	}
}

type status struct {
	Policy, State string
	AttachedAt    time.Time `json:"attached_at"`
}

func statusOf(t *testing.T, name string) status {
	t.Helper()
	var list []status
	if err := json.Unmarshal([]byte(guest.Run(t, "cachebpf", "status", "--json", name)), &list); err != nil || len(list) != 1 {
		t.Fatalf("status of %s: %v, %v", name, list, err)
	}
	return list[0]
}

// testUpgrade installs the package over itself, which replaces the files
// and runs the scripts as a newer version would.
func testUpgrade(t *testing.T, command string) {
	guest.Run(t, "docker", "run", "--detach", "--name=survivor", "--memory=64m", "--annotation=cachebpf.policy=mru", "busybox", "sleep", "1d")
	before := statusOf(t, "survivor")
	guest.Run(t, "sh", "-c", command)

	guest.Eventually(t, func() error {
		if after := statusOf(t, "survivor"); after != before || after.State != "active" {
			return fmt.Errorf("%+v became %+v", before, after)
		}
		return nil
	})
	if guest.Engine() == "portable" {
		pid := guest.Run(t, "systemctl", "show", "--value", "--property=MainPID", "cachebpf-agent.service")
		if program, err := os.Readlink("/proc/" + pid + "/exe"); program != "/usr/bin/cachebpf" {
			t.Errorf("the agent runs %q, not the new program: %v", program, err)
		}
	}
	guest.Run(t, "cachebpf", "attach", "survivor", "fifo")
	if got := statusOf(t, "survivor"); got.Policy != "fifo" || got.State != "active" {
		t.Errorf("after a switch: %+v", got)
	}
}
