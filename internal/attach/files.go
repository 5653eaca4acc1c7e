package attach

import (
	"cmp"
	"slices"
	"unicode/utf8"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/internal/text"
)

// The kinds of File.
const (
	// KindFile has a path, and KindDeleted had that one.
	KindFile    = "file"
	KindDeleted = "deleted"
	// KindUnnamed is a file whose name the kernel has forgotten, or that the target cannot see.
	KindUnnamed = "unnamed"
	// KindMetadata is a block device or a directory.
	KindMetadata = "metadata"
)

// File holds a part of a target's cache. Its JSON form is what files --json prints.
type File struct {
	// Path is as the target sees it. If it is not UTF-8, it has Go's escapes.
	Path        string `json:"path"`
	Kind        string `json:"kind"`
	Inode       uint64 `json:"inode"`
	CachedBytes uint64 `json:"cached_bytes"`
	// Hits and Misses are pages, estimated from the attachment's sample. They are nil without one.
	Hits   *uint64 `json:"hits"`
	Misses *uint64 `json:"misses"`
	// Wasted are those of the misses that were read ahead, and evicted unused.
	Wasted *uint64 `json:"wasted"`
	Rule   string  `json:"rule,omitempty"`
}

// Files returns those that hold a target's cache, the largest part first. The target needs no policy.
func (m *Manager) Files(target Match) ([]File, error) {
	var parsed controls.Controls
	if target.Attached {
		rec, err := m.Current(target.ID)
		if err == nil {
			parsed, err = rec.Controls.Parse()
		}
		if err != nil {
			return nil, err
		}
	}
	cached, err := pagecache.Census(target.Cgroup)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(cached, func(a, b pagecache.File) int {
		return cmp.Or(cmp.Compare(b.Pages, a.Pages), cmp.Compare(a.Inode, b.Inode))
	})
	view := pagecache.NewView(target.Cgroup, target.Container != "")
	view.Refresh()
	files, ids := make([]File, len(cached)), make([]pagecache.FileID, len(cached))
	for i, file := range cached {
		files[i], ids[i] = describeFile(file, view.Paths(file), parsed.Rules), file.ID
	}
	if target.Attached {
		for i, tally := range api.Tallies(target.ID, ids) {
			if files[i].Kind != KindMetadata {
				files[i].Hits, files[i].Misses, files[i].Wasted = new(tally.Hits()), new(tally.Misses), new(tally.Wasted)
			}
		}
	}
	return files, nil
}

func describeFile(cached pagecache.File, paths []string, rules controls.Rules) File {
	file := File{Kind: KindFile, Inode: cached.Inode, CachedBytes: cached.Pages * page.Size}
	switch {
	case !cached.Regular:
		file.Kind = KindMetadata
		return file
	case len(paths) == 0:
		file.Kind = KindUnnamed
		return file
	case cached.Deleted:
		file.Kind = KindDeleted
	}
	if file.Path = paths[0]; !utf8.ValidString(file.Path) {
		file.Path = text.Escape(file.Path)
	}
	if rule, _ := rules.Match(paths); rule != nil {
		file.Rule = rule.String()
	}
	return file
}
