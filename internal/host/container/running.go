// Package container finds running containers and their names in the runtimes'
// files, so that it needs no daemon to answer and no client for each.
package container

import (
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
func Running(root string) (found []Container) {
	cgroup.Walk(root, func(dir string) bool {
		match := cgroupName.FindStringSubmatch(filepath.Base(dir))
		if match == nil {
			return true
		}
		if populated, _ := cgroup.Populated(dir); populated {
			found = append(found, Container{ID: match[1], Cgroup: cgroup.InScope(dir)})
		}
		return false // A container may name the cgroups below its own as it likes.
	})
	return found
}
