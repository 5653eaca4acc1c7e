package pagecache

import (
	"bytes"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/moby/sys/mountinfo"
)

// hostProcess has the host's own mounts, even where this process is in a container.
const hostProcess = "1"

// location is a path from the root of a file system, whatever part of that is mounted where.
type location struct {
	device uint32
	path   string
}

// below returns the rest of the path, if it leads through another location or is that one.
func (l location) below(top location) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(l.path, strings.TrimSuffix(top.path, "/"))
	return rest, ok && l.device == top.device && (rest == "" || rest[0] == '/')
}

// View gives the paths under which a container sees files. It works them out from the
// table of mounts, and never looks a path up in the container. Only one goroutine may use it.
type View struct {
	// cgroup is empty for the host's view.
	cgroup string
	table  []byte
	mounts []*mountinfo.Info
	// layers has those of each overlayfs, by its device.
	layers map[uint32][]location
}

// NewView returns that of the container in a cgroup, or else the host's. It is empty until Refresh.
func NewView(cgroup string, isContainer bool) *View {
	if isContainer {
		return &View{cgroup: cgroup}
	}
	return &View{}
}

// Refresh reports whether the mounts have changed. A container that has no process keeps its last ones.
func (v *View) Refresh() (changed bool) {
	processes := []string{hostProcess}
	if v.cgroup != "" {
		processes = members(v.cgroup)
	}
	for _, process := range processes {
		table, _ := os.ReadFile(path.Join("/proc", process, "mountinfo"))
		if len(table) == 0 {
			continue
		}
		if changed = !bytes.Equal(table, v.table); changed {
			v.learn(table, sync.OnceValue(readHostFiles))
		}
		break
	}
	return changed
}

func (v *View) learn(table []byte, host func() hostFiles) {
	mounts, err := mountinfo.GetMountsFromReader(bytes.NewReader(table), nil)
	if err != nil {
		return // It changed while it was read. The next reading is whole.
	}
	layers := map[uint32][]location{}
	for _, mount := range mounts {
		if device := deviceOf(mount); mount.FSType == "overlay" && layers[device] == nil {
			layers[device] = host().layersOf(mount)
		}
	}
	v.table, v.mounts, v.layers = table, mounts, layers
}

// Paths returns none for a file that is out of sight, and several for one that is mounted more than once.
func (v *View) Paths(file File) (paths []string) {
	if !file.Named() {
		return nil
	}
	// An overlayfs has no cache of its own: the pages are those of a file in one of its layers.
	locations := []location{file.at}
	for device, layers := range v.layers {
		for _, layer := range layers {
			if rest, ok := file.at.below(layer); ok {
				locations = append(locations, location{device, rest})
			}
		}
	}
	for _, mount := range v.mounts {
		for _, at := range locations {
			if rest, ok := at.below(location{deviceOf(mount), mount.Root}); ok {
				paths = append(paths, path.Join(mount.Mountpoint, rest))
			}
		}
	}
	slices.SortStableFunc(paths, func(a, b string) int { return len(a) - len(b) })
	return slices.Compact(paths)
}
