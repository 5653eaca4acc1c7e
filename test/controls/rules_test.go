//go:build vm

package controls

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

const small = 4 * mib

func (b box) expectKept(t *testing.T, bytes uint64) {
	t.Helper()
	guest.Eventually(t, func() error {
		if e := b.Stats(t).Enforcement; e.KeptBytes != bytes {
			return fmt.Errorf("want %d bytes kept, and status has %+v", bytes, e)
		}
		return nil
	})
}

func TestRulesFollowFilesThroughTheirLives(t *testing.T) {
	dir := guest.Dir(t)
	early, renamed, both := guest.NewFileAt(t, dir+"/early.wal", small), guest.NewFileAt(t, dir+"/a/renamed", small), guest.NewFileAt(t, dir+"/index/both.wal", small)
	b := plainBox(t, 128*mib)
	b.scan(t, early, renamed, both)
	b = control(t, b, "arc", "drop", "*.wal, "+dir+"/done/**, /nowhere/*", "keep", dir+"/index")
	expectGone(t, early)
	b.expectKept(t, small)
	expectWhole(t, renamed)
	expectWhole(t, both)
	if got := b.Active(t).Enforcement.Unmatched; !slices.Equal(got, []string{"drop=" + dir + "/done/**", "drop=/nowhere/*"}) {
		t.Errorf("unmatched: %q", got)
	}

	must(t, os.Rename(dir+"/a", dir+"/done"))
	expectGone(t, dir+"/done/renamed")
	must(t, os.Rename(both, dir+"/plain"))
	b.expectKept(t, 0)
	expectWhole(t, dir+"/plain")

	guest.StopAgent(t, syscall.SIGKILL)
	if !strings.Contains(b.Stats(t).Reason+b.unmet(t), "the agent is not running") || b.unmet(t) == "" {
		t.Errorf("with no agent, status has %+v and %q", b.Stats(t), b.unmet(t))
	}
	meanwhile := guest.NewFileAt(t, dir+"/meanwhile.wal", small)
	b.scan(t, meanwhile)
	must(t, os.RemoveAll(dir+"/done"))
	must(t, os.Rename(dir+"/plain", both))
	guest.StartAgent(t)
	expectGone(t, meanwhile)
	b.expectKept(t, small)
	if got := b.Active(t).Enforcement.Unmatched; !slices.Equal(got, []string{"drop=/nowhere/*"}) {
		t.Errorf("unmatched after the restart: %q", got)
	}
}

func TestRulesSeeThroughMounts(t *testing.T) {
	lower := guest.NewFileAt(t, guest.Dir(t)+"/odd: name, too/lower", small)
	link := guest.Dir(t) + "/layer"
	must(t, os.Symlink(filepath.Dir(lower), link))
	inOverlay := guest.Overlay(t, link+"/lower")
	upper := filepath.Dir(inOverlay) + "/upper"
	source := guest.NewFileAt(t, guest.Dir(t)+"/volume/bound", small)
	bound := guest.Mount(t, "--bind", filepath.Dir(source)) + "/bound"
	onXFS := guest.NewFileAt(t, guest.XFS(t)+"/large-folios", small)
	// A link is no path of the file's.
	linked := guest.NewFileAt(t, guest.Dir(t)+"/linked", small)
	must(t, os.Symlink(linked, filepath.Dir(bound)+"/link"))

	b := newBox(t, 0, "noop", "drop", strings.Join([]string{filepath.Dir(inOverlay), filepath.Dir(bound), onXFS}, ","))
	b.Append(t, upper, small)
	guest.Run(t, "sync", upper)
	b.scan(t, inOverlay, bound, onXFS, filepath.Dir(bound)+"/link")
	expectGone(t, lower, upper, source, onXFS)
	expectWhole(t, linked)
}

func TestAContainerWithoutRulesHasNoMapsForThem(t *testing.T) {
	b := newBox(t, 0, "lru", "max-cache", "1g")
	pins := func() []string {
		found, err := filepath.Glob("/sys/fs/bpf/cachebpf/*-" + b.ID + "/map-cachebpf_rulings")
		must(t, err)
		return found
	}
	without := pins()
	if control(t, b, "", "keep", "*.idx"); len(without) != 0 || len(pins()) != 1 {
		t.Errorf("got %q without rules, and %q with one", without, pins())
	}
}
