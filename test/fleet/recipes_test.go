//go:build vm

package fleet

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

const mib = guest.MiB

// A box is a container that sleeps, with a folder of the data disk as /data and another as /backup.
type box struct {
	name, dir string
	guest.Cgroup
}

func newBox(t *testing.T, name string, flags ...string) box {
	t.Helper()
	b := box{name: name, dir: guest.Dir(t)}
	guest.Run(t, "docker", append(append([]string{"run", "--detach", "--name", name, "--network=none",
		"--volume", b.dir + ":/data", "--volume", guest.Dir(t) + ":/backup"}, flags...), guest.Image, "sleep", "1d")...)
	t.Cleanup(func() {
		guest.Run(t, "docker", "rm", "--force", name)
		awaitNoPolicy(t)
	})
	b.Cgroup = guest.Cgroup("/sys/fs/cgroup/system.slice/docker-" + guest.Run(t, "docker", "inspect", "--format={{.Id}}", name) + ".scope")
	return b
}

// reads returns the MiB that a script in the container reads from disk. On one CPU, it cannot outrun the agent.
func (b box) reads(t *testing.T, script string) int64 {
	t.Helper()
	before := b.BytesRead(t)
	guest.Run(t, "docker", "exec", b.name, "taskset", "1", "sh", "-ec", script)
	return (b.BytesRead(t) - before) / mib
}

func wantAtMost(t *testing.T, what string, with, without int64, share float64) {
	t.Helper()
	if t.Logf("%s: %d MiB with the recipe, %d without", what, with, without); float64(with) > share*float64(without) {
		t.Errorf("want %.2f of that at most", share)
	}
}

func cachedMiB(t *testing.T, file string) int64 {
	t.Helper()
	return int64(guest.Count(guest.Resident(t, file))) * guest.PageSize / mib
}

func TestBackupBesideTheDatabase(t *testing.T) {
	guest.Must(t, os.MkdirAll("/srv/db", 0o755))
	defer os.RemoveAll("/srv/db")
	table := guest.NewFileAt(t, "/srv/db/table", 128*mib)
	guest.Run(t, "docker", "tag", guest.Image, "busybox")
	guest.Shell(t, "docker run --rm --network=none --volume /srv/db:/db:ro busybox sh -c 'cat /db/table >/dev/null'")
	without := cachedMiB(t, table)
	guest.Uncache(t, table)
	guest.Must(t, os.MkdirAll("/srv/backup", 0o755))
	defer os.RemoveAll("/srv/backup")
	follow(t, "backup beside")
	wantAtMost(t, "left in the cache", cachedMiB(t, table)+cachedMiB(t, "/srv/backup/db.tar"), without, 0.6)
}

func TestBackupInsideTheDatabase(t *testing.T) {
	b := newBox(t, "db", "--memory=96m")
	table := guest.NewFileAt(t, b.dir+"/table", 160*mib)
	const queries = "dd if=/data/table of=/dev/null bs=64k count=512;"
	rereads := func() int64 {
		guest.Uncache(t, table)
		b.reads(t, queries+queries+queries+"dd if=/data/table of=/backup/table bs=128k conv=fsync")
		defer b.reads(t, "rm /backup/table")
		return b.reads(t, queries)
	}
	without := rereads()
	follow(t, "backup inside")
	wantAtMost(t, "the queries read again", rereads(), without, 0.25)
}

func TestModelThatDoesNotFit(t *testing.T) {
	b := newBox(t, "model", "--memory=64m")
	weights := guest.NewFileAt(t, b.dir+"/weights", 72*mib)
	// ripgrep maps the file and goes through all of it, as a model server does for each token.
	const tokens = "cd /data; ! rg --mmap --text -j1 'not in the file' weights weights weights weights"
	without := b.reads(t, tokens)
	guest.Uncache(t, weights)
	follow(t, "model")
	wantAtMost(t, "four passes read", b.reads(t, tokens), without, 0.7)
}

func TestLogs(t *testing.T) {
	b := newBox(t, "app")
	const write = "dd if=/dev/zero of=/data/%s bs=1M count=48 conv=fsync"
	b.reads(t, fmt.Sprintf(write, "old.log")+";"+fmt.Sprintf(write, "state"))
	if out := follow(t, "files"); !strings.Contains(out, "/data/old.log") {
		t.Errorf("files says:\n%s", out)
	}
	follow(t, "logs")
	b.reads(t, fmt.Sprintf(write, "new.log"))
	guest.Eventually(t, func() error {
		if logs, state := cachedMiB(t, b.dir+"/old.log")+cachedMiB(t, b.dir+"/new.log"), cachedMiB(t, b.dir+"/state"); logs > 8 || state != 48 {
			return fmt.Errorf("%d MiB of logs are cached, and %d of the other file", logs, state)
		}
		return nil
	})
}

func TestWhatMoreMemoryWouldDo(t *testing.T) {
	b := newBox(t, "app", "--memory=32m")
	guest.NewFileAt(t, b.dir+"/file", 40*mib)
	follow(t, "observe")
	guest.Eventually(t, func() error {
		b.reads(t, "for pass in 1 2 3; do dd if=/data/file of=/dev/null bs=64k; done")
		if out := follow(t, "observed"); !strings.Contains(out, "would follow") || !strings.Contains(out, "with half the memory") {
			return fmt.Errorf("status says:\n%s", out)
		}
		return nil
	})
}
