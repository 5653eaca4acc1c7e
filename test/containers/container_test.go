//go:build vm

package containers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/test/guest"
)

const (
	limit = 48 * guest.MiB
	// scanSize is too much for the limit.
	scanSize = 64 * guest.MiB
	// firstReadSize is what a container reads as it starts.
	firstReadSize = 2 * guest.MiB
)

// workload looks for its record before anything else, and then reads a file.
// The shell does the first by itself, with no fork that could let a late hook win.
const workload = `set -- /state/$HOSTNAME*/record.json; [ -e "$1" ] && found=attached
trap exit TERM; cat /work/first >/dev/null; echo "${found:-bare} $HOSTNAME" >/work/started; sleep 1000 & wait`

// cli is Docker's or Podman's command with its global flags.
type cli []string

func (c cli) command(args ...string) *exec.Cmd {
	return exec.Command(c[0], slices.Concat(c[1:], args)...)
}

func (c cli) run(t *testing.T, args ...string) string {
	t.Helper()
	return guest.Output(t, c.command(args...))
}

type container struct {
	cli
	id, name string
	// dir is its /work.
	dir string
}

// start runs the workload with a policy, or with no annotation for "".
func (c cli) start(t *testing.T, name, policy string, flags ...string) *container {
	t.Helper()
	ctr := &container{cli: c, name: name, dir: guest.Dir(t)}
	must(t, os.Rename(guest.NewFile(t, ctr.dir, firstReadSize), filepath.Join(ctr.dir, "first")))
	must(t, os.MkdirAll(record.Dir, 0o700))
	if policy != "" {
		flags = append(flags, "--annotation", "cachebpf.policy="+policy)
	}
	ctr.id = c.run(t, slices.Concat([]string{
		"run", "--detach", "--name", name, "--network", "none", "--memory", fmt.Sprint(limit),
		"--volume", record.Dir + ":/state:ro", "--volume", ctr.dir + ":/work",
	}, flags, []string{guest.Image, "sh", "-c", workload})...)
	t.Cleanup(func() {
		if t.Failed() {
			_ = c.command("rm", "--force", name).Run()
		}
	})
	ctr.awaitStart(t, policy != "")
	return ctr
}

func (c *container) awaitStart(t *testing.T, withPolicy bool) {
	t.Helper()
	started := filepath.Join(c.dir, "started")
	var saw []byte
	guest.Eventually(t, func() error {
		if saw, _ = os.ReadFile(started); len(saw) == 0 {
			return fmt.Errorf("%s has not started", c.name)
		}
		return nil
	})
	must(t, os.Remove(started))
	if strings.HasPrefix(string(saw), "attached") != withPolicy {
		t.Fatalf("at its first instruction, %s was %s", c.name, saw)
	}
}

// expectPolicy also checks that the status is this container's, and that the
// engine has seen it read.
func (c *container) expectPolicy(t *testing.T, policy string) status {
	t.Helper()
	s := expectPolicy(t, c.id[:8], policy)
	if s.Container != c.id || s.Name != c.name || !strings.Contains(s.Cgroup, c.id) || s.LimitBytes != limit {
		t.Errorf("%s (%s) has the status %+v", c.name, c.id, s)
	}
	if s.Misses < firstReadSize/guest.PageSize || s.CachedBytes < firstReadSize || s.MemoryBytes == 0 {
		t.Errorf("%s read %d bytes as it started, but has the status %+v", c.name, firstReadSize, s)
	}
	return s
}

// leaf returns the cgroup in which the processes are, given the attachment's.
func leaf(s status) guest.Cgroup {
	if _, err := os.Stat(s.Cgroup + "/container"); err == nil {
		return guest.Cgroup(s.Cgroup + "/container")
	}
	return guest.Cgroup(s.Cgroup)
}

// scan reads a file in a container's cgroup, which costs far less than an exec,
// and returns the bytes that came from disk.
func scan(t *testing.T, s status, file string) int64 {
	t.Helper()
	before := guest.Cgroup(s.Cgroup).BytesRead(t)
	leaf(s).Run(t, "dd", "if="+file, "of=/dev/null", "bs=128k")
	return guest.Cgroup(s.Cgroup).BytesRead(t) - before
}

// kill sends SIGKILL to every process, behind the runtime's back.
func kill(t *testing.T, s status) {
	t.Helper()
	for field := range strings.FieldsSeq(guest.Read(t, string(leaf(s))+"/cgroup.procs")) {
		pid, err := strconv.Atoi(field)
		must(t, err)
		_ = unix.Kill(pid, unix.SIGKILL) // The others die with the first.
	}
}

// expectReleased waits until nothing that is named after a container is left.
func expectReleased(t *testing.T, id string) {
	t.Helper()
	guest.Eventually(t, func() error {
		for _, held := range leftovers() {
			if strings.Contains(held, id) {
				return fmt.Errorf("left over: %s", held)
			}
		}
		return nil
	})
}
