//go:build vm

package controls

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// listed spells out the JSON fields, which are a promise to users.
type listed struct {
	Path        string `json:"path"`
	Kind        string `json:"kind"`
	CachedBytes int64  `json:"cached_bytes"`
	Hits        *int64 `json:"hits"`
	Misses      *int64 `json:"misses"`
	Rule        string `json:"rule"`
}

func (b box) files(t *testing.T) (files []listed) {
	t.Helper()
	must(t, json.Unmarshal([]byte(guest.Run(t, "cachebpf", "files", "--json", string(b.Cgroup))), &files))
	return files
}

func TestFilesNeedsNoPolicy(t *testing.T) {
	dir := guest.Dir(t)
	odd, deleted, others := guest.NewFileAt(t, dir+"/a\x1b[2Jb\nc", 8*mib), guest.NewFileAt(t, dir+"/gone\xff", 4*mib), guest.NewFileAt(t, dir+"/others", 16*mib)
	guest.Cache(t, others)
	b := plainBox(t, 0)
	b.scan(t, odd, deleted, others)
	held, err := os.Open(deleted)
	must(t, err)
	defer held.Close()
	must(t, os.Remove(deleted))

	files := b.files(t)
	if len(files) < 2 || files[0].Path != odd || files[0].CachedBytes < 8*mib-crumbs || files[0].Hits != nil ||
		files[1].Path != dir+`/gone\xff` || files[1].Kind != "deleted" || files[1].CachedBytes > 4*mib {
		t.Errorf("got %+v", files)
	}
	table := guest.Run(t, "cachebpf", "files", "--limit", "1", string(b.Cgroup))
	if t.Log("\n" + table); !strings.Contains(table, dir+`/a\x1b[2Jb\nc`) || !strings.Contains(table, "more; see --limit") {
		t.Error("want one file, with its name as text")
	}
}

func TestFilesShowsHitsMissesAndRules(t *testing.T) {
	const size, pages, passes = 16 * mib, 16 * mib / guest.PageSize, 9
	dir := guest.Dir(t)
	hot, cold := guest.NewFileAt(t, dir+"/hot.idx", size), guest.NewFileAt(t, dir+"/cold", size/2)
	b := newBox(t, 128*mib, "auto", "keep", "*.idx")
	b.ReadAgain(t, hot, guest.Pages(0, pages), passes)
	b.scan(t, cold)
	t.Log("\n" + guest.Run(t, "cachebpf", "files", string(b.Cgroup)))
	files := b.files(t)
	near := func(got *int64, want int64) bool { return got != nil && *got >= want*2/3 && *got <= want*3/2 }
	if f := files[0]; f.Path != hot || f.Rule != "keep=*.idx" || !near(f.Misses, pages) || !near(f.Hits, (passes-1)*pages) {
		t.Errorf("got %+v", f)
	}
	if f := files[1]; f.Path != cold || f.Rule != "" || !near(f.Misses, pages/2) || *f.Hits > pages/8 {
		t.Errorf("got %+v", f)
	}
}
