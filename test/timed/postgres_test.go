//go:build vm

package timed

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// selects runs skewed ones on the database that the suite has prepared, on a disk that takes so long. The work has so many rounds.
func selects(t *testing.T, delay time.Duration, rounds int) func(*testing.T, guest.Cgroup) func() {
	const clients, each = 8, 2500
	if _, err := os.Stat(job.Files + "/postgres"); err != nil {
		t.Fatal("PostgreSQL comes from conda-forge: install micromamba on the host")
	}
	dir := guest.TimedDir(t, delay)
	guest.Run(t, "cp", "-R", job.Files+"/postgres/.", dir)
	return func(t *testing.T, c guest.Cgroup) func() {
		// The programs are the image's, and no part of the limit.
		guest.Shell(t, fmt.Sprintf("cd %s; rm -f runs; cat programs/bin/* programs/lib/* >/dev/null", dir))
		run := func(args ...string) {
			// PostgreSQL refuses to run as root.
			cmd := c.Command(t, "unshare", append([]string{"--user", "--map-user=65534"}, args...)...)
			cmd.Dir = dir
			guest.Output(t, cmd)
		}
		t.Cleanup(func() { run("programs/bin/pg_ctl", "stop", "--silent", "--pgdata=cluster") })
		work := func(rounds int) { run("sh", "postgres.sh", "read", fmt.Sprint(clients), fmt.Sprint(rounds*each)) }
		work(1)
		return func() { work(rounds) }
	}
}

const postgresLimit = 96 * mib

func TestBusyPostgreSQLIsLeftAlone(t *testing.T) {
	work := selects(t, quick, 3) // One round varies by more than the bound.
	kernel, got := measure(t, "", postgresLimit, work), measure(t, "auto", postgresLimit, work)
	if expectNoSlower(t, got, kernel); got.Chosen != engine.KernelsOwn {
		t.Errorf("it follows %s", got.Chosen)
	}
	expectSaving(t, got.Estimate, got, kernel)
}

func TestPostgreSQLGainsOnASlowDisk(t *testing.T) {
	work := selects(t, slow, 1)
	kernel, got := measure(t, "", postgresLimit, work), measure(t, "auto", postgresLimit, work)
	if got.took >= kernel.took || got.read > kernel.read*95/100 || got.Verdict != engine.Gaining {
		t.Errorf("got %+v, and with no policy %+v", got, kernel)
	}
	expectSaving(t, got.Estimate, got, kernel)
	expectSaving(t, measure(t, "observe", postgresLimit, work).Estimate, got, kernel)
}
