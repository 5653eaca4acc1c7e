//go:build vm

package containers

import (
	"bufio"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func cachebpf(args ...string) *exec.Cmd { return exec.Command("cachebpf", args...) }

func TestCommandsOnACgroup(t *testing.T) {
	cgroup := guest.NewCgroup(t, 0)
	path := strings.TrimPrefix(string(cgroup), "/sys/fs/cgroup")
	file := guest.NewFile(t, guest.Dir(t), firstReadSize)

	// From inside, where what it leaves behind must not keep the cgroup alive.
	out, err := cgroup.Command(t, "cachebpf", "attach", path, "mru").CombinedOutput()
	must(t, err)
	if warned := strings.Contains(string(out), "mru is waiting"); warned != (guest.Engine() == "portable") {
		t.Errorf("with no memory limit, attach printed %q", out)
	}
	if procs := guest.Read(t, string(cgroup)+"/cgroup.procs"); procs != "" {
		t.Errorf("attach left %s in the cgroup", procs)
	}
	cgroup.Set(t, "memory.max", fmt.Sprint(limit))
	guest.Eventually(t, func() error {
		if s := report(t, "status", path)[0]; s.State != "active" {
			return fmt.Errorf("with a limit: %+v", s)
		}
		return nil
	})
	scan(t, expectPolicy(t, string(cgroup), "mru"), file)

	t.Run("reports", func(t *testing.T) { testReports(t, expectPolicy(t, path, "mru")) })

	t.Run("refusals keep the policy", func(t *testing.T) {
		expectFailure(t, cachebpf("attach", path, "lru", "--param", "skip=1"), "unknown parameter")
		expectFailure(t, cachebpf("attach", "/", "lru"), "root cgroup")
		expectFailure(t, cachebpf("attach", "absent", "lru"), "no running container")
		setConfig(t, "limits.max_attachments = 1")
		expectFailure(t, cachebpf("attach", string(guest.NewCgroup(t, limit)), "lru"), "limits.max_attachments")
		unprivileged := cachebpf("detach", path)
		unprivileged.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534}}
		expectFailure(t, unprivileged, "use sudo")
		expectPolicy(t, path, "mru")
	})

	guest.Run(t, "cachebpf", "detach", path)
	expectNothingLeft(t)
	guest.Run(t, "cachebpf", "detach", path)
	expectFailure(t, cachebpf("status", path), "no policy is attached")

	guest.Run(t, "cachebpf", "attach", path, "fifo")
	expectEveryKindHeld(t)
	cgroup.Remove(t)
	expectNothingLeft(t)
}

// testReports checks that each way to report agrees with the status of an idle cgroup.
func testReports(t *testing.T, s status) {
	if s.Misses < firstReadSize/guest.PageSize {
		t.Errorf("after a read of %d bytes: %+v", firstReadSize, s)
	}
	table := guest.Run(t, "cachebpf", "status")
	t.Log("\n" + table)
	for _, want := range []string{s.Cgroup, fmt.Sprint(" ", s.Misses, " "), s.EngineReason} {
		if !strings.Contains(table, want) {
			t.Errorf("the table lacks %q", want)
		}
	}
	if recent := report(t, "top", "--interval", "100ms"); len(recent) != 1 || recent[0].Misses != 0 || recent[0].Policy != s.Policy {
		t.Errorf("top shows %+v", recent)
	}

	server := cachebpf("metrics", "--listen", "127.0.0.1:0")
	stderr, err := server.StderrPipe()
	must(t, err)
	must(t, server.Start())
	defer func() {
		must(t, server.Process.Signal(syscall.SIGTERM))
		must(t, server.Wait())
	}()
	var url string
	_, err = fmt.Fscanf(bufio.NewReader(stderr), "Serving %s", &url)
	must(t, err)
	want := fmt.Sprintf(`cachebpf_misses_total{container="",engine=%q,id=%q,name="",namespace="",pod="",policy="mru"} %d`+"\n", s.Engine, s.Container, s.Misses)
	for _, metrics := range []string{guest.Run(t, "cachebpf", "metrics"), guest.Run(t, "curl", "-sSf", url)} {
		if !strings.Contains(metrics, want) {
			t.Errorf("%s is missing from:\n%s", want, metrics)
		}
	}
}
