// Package container finds running containers and their names in the runtimes'
// files, so that it needs no daemon to answer and no client for each.
package container

import (
	"io/fs"
	"path/filepath"
	"regexp"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

// Container is a container that has processes.
type Container struct {
	ID     string
	Cgroup string
}

// cgroupName matches what the runtimes call a container's cgroup, under either
// driver. It leaves out conmon's, which carry the container's id too.
var cgroupName = regexp.MustCompile(`^(?:(?:docker|libpod|libpod-payload|crio|cri-containerd|nerdctl)-)?([0-9a-f]{64})(?:\.scope)?$`)

// Running lists the containers below the cgroup root.
func Running(root string) []Container {
	var found []Container
	// Cgroups vanish during the walk, so errors are not worth a report.
	_ = filepath.WalkDir(root, func(dir string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() {
			return nil //nolint:nilerr // See above.
		}
		match := cgroupName.FindStringSubmatch(entry.Name())
		if match == nil {
			return nil
		}
		if populated, _ := cgroup.Populated(dir); populated {
			found = append(found, Container{ID: match[1], Cgroup: cgroup.InScope(dir)})
		}
		// A container may name the cgroups below its own as it likes.
		return filepath.SkipDir
	})
	return found
}
