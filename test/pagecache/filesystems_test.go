//go:build vm

package pagecache

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/advice/advisor"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// This comes first, so that the probes are older than the btrfs module.
func TestBtrfsSubvolumesAndSnapshots(t *testing.T) {
	if _, err := os.Stat("/sys/fs/btrfs"); err == nil {
		t.Fatal("btrfs is loaded already")
	}
	guest.NewCgroup(t, limit).Attach(t, "lru")
	top := guest.FileSystem(t, "btrfs")
	guest.Run(t, "btrfs", "subvolume", "create", top+"/volume")
	original := guest.NewFile(t, top+"/volume", tooBig)
	guest.Run(t, "btrfs", "subvolume", "snapshot", top+"/volume", top+"/snapshot")
	copied := filepath.Join(top, "snapshot", filepath.Base(original))

	t.Run("subvolume", func(t *testing.T) { expectMRUDecides(t, original) })
	// The two files have one inode number and generation.
	t.Run("snapshot, while another cgroup caches the original", func(t *testing.T) {
		guest.NewCgroup(t, 0).Worker(t).Scan(t, original, guest.ReadSize)
		expectMRUDecides(t, copied)
		if share := guest.ResidentShare(t, original); share != 1 {
			t.Errorf("%.3f of the original is left", share)
		}
	})
	t.Run("a recording tells them apart", func(t *testing.T) {
		guest.Uncache(t, original)
		cgroup := guest.NewCgroup(t, limit)
		worker, r := cgroup.Worker(t), cgroup.Record(t, 1)
		worker.Read(t, original, guest.Pages(0, fitsPages))
		worker.Read(t, copied, guest.Pages(0, fitsPages))
		if pages := r.Stop(t).Pages; pages < 2*fitsPages {
			t.Errorf("it has %d pages, want %d", pages, 2*fitsPages)
		}
	})
}

func TestOnlyASubvolumeIsMounted(t *testing.T) {
	var name string
	t.Run("made", func(t *testing.T) {
		top := guest.FileSystem(t, "btrfs")
		guest.Run(t, "btrfs", "subvolume", "create", top+"/volume")
		name = filepath.Base(guest.NewFile(t, top+"/volume", tooBig))
	})
	expectMRUDecides(t, filepath.Join(guest.Mount(t, "-o", "subvol=volume", job.SpareDisk1), name))
}

func withEachFileSystem(t *testing.T, size int64, test func(t *testing.T, kind, file string)) {
	for _, kind := range pagecache.FileSystems {
		t.Run(kind, func(t *testing.T) { test(t, kind, guest.NewFileOn(t, kind, size)) })
	}
}

func TestFileSystems(t *testing.T) {
	withEachFileSystem(t, tooBig, func(t *testing.T, kind, file string) {
		t.Run("overlay", func(t *testing.T) { expectMRUDecides(t, guest.Overlay(t, file)) })
		t.Run("self-test", func(t *testing.T) {
			if finding := selfTestFinding(t); finding.Result != "ok" || !strings.Contains(finding.Detail, kind) {
				t.Errorf("doctor says %+v", finding)
			}
		})
	})
}

func TestLoopOnEachFileSystem(t *testing.T) {
	withEachFileSystem(t, guest.LoopSize, func(t *testing.T, _, file string) {
		if guest.LoopRatio(t, file) > 0.36 {
			t.Error("want at most 0.36")
		}
	})
}

func TestAdviceFollowsTheFileSystem(t *testing.T) {
	advise := func(t *testing.T, file string, engines ...string) (best []advisor.Row) {
		cgroup := guest.NewCgroup(t, limit)
		worker, r := cgroup.Worker(t), cgroup.Record(t, 8)
		cgroup.Loop(t, worker, file, tooBig, 3)
		r.Stop(t)
		for _, engine := range engines {
			var rows []advisor.Row
			must(t, json.Unmarshal([]byte(guest.Run(t, "cachebpf", "advise", "--json", "--engine="+engine, r.Path)), &rows))
			t.Logf("%s engine: %s, with %.2f of the reads; %v", engine, rows[0].Policy, *rows[0].ReadRatio, rows[0].Notes)
			best = append(best, rows[0])
		}
		return best
	}
	warned := func(row advisor.Row) bool {
		return slices.ContainsFunc(row.Notes, func(n advisor.Note) bool { return n.Kind == "file-system" })
	}
	t.Run("btrfs", func(t *testing.T) {
		if best := advise(t, guest.NewFileOn(t, "btrfs", tooBig), "portable")[0]; *best.ReadRatio > 0.6 || warned(best) {
			t.Error("want a saving")
		}
	})
	t.Run("vfat", func(t *testing.T) {
		if best := advise(t, guest.NewFileOn(t, "vfat", tooBig), "portable")[0]; best.Policy != "none" || !warned(best) || best.Smallest != nil {
			t.Error("want no promise, and the reason")
		}
	})
}
