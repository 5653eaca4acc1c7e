//go:build vm

package policies

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

const (
	hotSize  = 12 * guest.MiB
	hotPages = hotSize / guest.PageSize
	// The scan is in parts, between which the portable engine can catch up.
	scanParts, scanPartSize = 80, 2 * guest.MiB
)

func expectKept(t *testing.T, a guest.Attachment, hot string) {
	t.Helper()
	share := guest.ResidentShare(t, hot)
	t.Logf("%.3f of the hot set is resident; %+v", share, a.Active(t))
	if share < 0.95 {
		t.Error("want 0.95")
	}
}

// database has a hot set that one thread has read, and a second thread.
type database struct {
	guest.Attachment
	hot   string
	other *guest.Worker
}

func newDatabase(t *testing.T, policy string, params ...string) database {
	cgroup := guest.NewCgroup(t, limit)
	db := database{cgroup.Attach(t, policy, params...), guest.NewFile(t, guest.Dir(t), hotSize), cgroup.Worker(t)}
	cgroup.Worker(t).ReadInStep(t, db.Attachment, db.hot, guest.Pages(0, hotPages))
	return db
}

// scan has the second thread read the hot set, and five times the limit.
func (db database) scan(t *testing.T, parts []string) {
	db.other.Scan(t, db.hot, readSize)
	for _, part := range parts {
		db.other.Scan(t, part, readSize)
		db.Active(t)
	}
	t.Cleanup(func() {
		for _, part := range parts {
			guest.Uncache(t, part)
		}
	})
}

func TestAHotSetOutlastsAScan(t *testing.T) {
	var parts []string
	for dir := guest.Dir(t); len(parts) < scanParts; {
		parts = append(parts, guest.NewFile(t, dir, scanPartSize))
	}

	t.Run("but not under lru", func(t *testing.T) {
		db := newDatabase(t, "lru")
		db.scan(t, parts)
		if share := guest.ResidentShare(t, db.hot); share > 0.05 {
			t.Errorf("%.3f of the hot set is resident, so the scan shows nothing", share)
		}
	})
	t.Run("get-scan by name", func(t *testing.T) {
		db := newDatabase(t, "get-scan", "threads", "export,scan-*")
		db.other.Name(t, "scan-7")
		db.scan(t, parts)
		expectKept(t, db.Attachment, db.hot)
	})
	t.Run("get-scan by id", func(t *testing.T) {
		db := newDatabase(t, "get-scan")
		guest.Run(t, "cachebpf", "threads", string(db.Cgroup), "add", fmt.Sprint(db.other.PID()))
		db.scan(t, parts)
		expectKept(t, db.Attachment, db.hot)
	})
	t.Run("bypass", func(t *testing.T) {
		db := newDatabase(t, "bypass", "threads", "backup")
		db.other.Name(t, "backup")
		db.scan(t, parts)
		archive := filepath.Join(guest.Dir(t), "archive")
		for range 2 * limit / guest.MiB {
			db.other.Append(t, archive, guest.MiB)
			db.Active(t)
		}
		expectKept(t, db.Attachment, db.hot)
	})
}

// With room to spare, and its default of all threads
func TestBypassKeepsNothingNew(t *testing.T) {
	const size, allowed = 32 * guest.MiB, 0.15
	cgroup, dir := guest.NewCgroup(t, 8*size), guest.Dir(t)
	worker, hot := cgroup.Worker(t), guest.NewFile(t, dir, hotSize)
	worker.Scan(t, hot, readSize)
	a := cgroup.Attach(t, "bypass")

	read, written := guest.NewFile(t, dir, size), filepath.Join(dir, "written")
	worker.Scan(t, hot, readSize)
	worker.Scan(t, read, readSize)
	worker.Append(t, written, size)
	guest.Run(t, "sync", written)
	guest.Eventually(t, func() error {
		if read, written := guest.ResidentShare(t, read), guest.ResidentShare(t, written); read > allowed || written > allowed {
			return fmt.Errorf("%.2f of what was read is cached, and %.2f of what was written; %+v", read, written, a.Active(t))
		}
		return nil
	})
	if got := cgroup.BytesRead(t); got > hotSize+size+guest.MiB {
		t.Errorf("%d MiB were read from disk, so some were dropped before their use", got>>20)
	}
	expectKept(t, a, hot)
}
