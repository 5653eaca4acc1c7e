package pagecache

import (
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	securejoin "github.com/cyphar/filepath-securejoin"
	"github.com/moby/sys/mountinfo"
)

// hostFiles is where the layers of an overlayfs are found.
type hostFiles struct {
	root   string
	mounts []*mountinfo.Info
}

func readHostFiles() hostFiles {
	return hostFiles{path.Join("/proc", hostProcess, "root"), mountsOf(hostProcess, nil)}
}

// layersOf goes by the mount's options. Those are paths on the host only if a runtime has made the
// mount. One that a container has made itself could name anything, and is passed over.
func (h hostFiles) layersOf(overlay *mountinfo.Info) (layers []location) {
	dirs := layerDirs(overlay.VFSOptions)
	// With many layers, runtimes give paths from a folder above the mount, or above its upper layer.
	var anchors []string
	for _, mount := range h.mounts {
		if deviceOf(mount) == deviceOf(overlay) {
			anchors = append(anchors, mount.Mountpoint)
		}
	}
	if len(anchors) == 0 && overlay.Mountpoint != "/" {
		return nil
	}
	if i := slices.IndexFunc(dirs, path.IsAbs); i >= 0 {
		anchors = slices.Insert(anchors, 0, dirs[i])
	}
	for _, dir := range dirs {
		if layer, ok := h.find(dir, anchors); ok {
			layers = append(layers, layer)
		}
	}
	return layers
}

func (h hostFiles) find(dir string, anchors []string) (location, bool) {
	if path.IsAbs(dir) {
		return h.locate(dir)
	}
	for _, anchor := range anchors {
		for ; anchor != "/"; anchor = path.Dir(anchor) {
			if found, ok := h.locate(path.Join(anchor, dir)); ok {
				return found, true
			}
		}
	}
	return location{}, false
}

// locate follows the host's links, as Docker names its layers by them.
func (h hostFiles) locate(dir string) (found location, ok bool) {
	resolved, err := securejoin.SecureJoin(h.root, dir)
	if err == nil {
		_, err = os.Lstat(resolved)
	}
	if err != nil {
		return found, false
	}
	longest := 0
	for _, mount := range h.mounts {
		rest, within := location{path: strings.TrimPrefix(resolved, h.root)}.below(location{path: mount.Mountpoint})
		if within && len(mount.Mountpoint) >= longest {
			found, ok, longest = location{deviceOf(mount), path.Join(mount.Root, rest)}, true, len(mount.Mountpoint)
		}
	}
	return found, ok
}

var (
	// The kernel writes a comma, a blank or a backslash in an option in octal.
	octalEscape = regexp.MustCompile(`\\[0-3][0-7]{2}`)
	// In lowerdir, a colon that is part of a name has a backslash before it.
	lowerDir, nameEscape = regexp.MustCompile(`(\\.|[^:])+`), regexp.MustCompile(`\\(.)`)
)

func layerDirs(options string) (dirs []string) {
	for option := range strings.SplitSeq(options, ",") {
		name, value, _ := strings.Cut(option, "=")
		value = octalEscape.ReplaceAllStringFunc(value, func(escape string) string {
			code, _ := strconv.ParseUint(escape[1:], 8, 8) // The pattern has checked it.
			return string([]byte{byte(code)})
		})
		switch name {
		case "lowerdir":
			for _, dir := range lowerDir.FindAllString(value, -1) {
				dirs = append(dirs, nameEscape.ReplaceAllString(dir, "$1"))
			}
		case "upperdir":
			dirs = append(dirs, nameEscape.ReplaceAllString(value, "$1"))
		case "lowerdir+", "datadir+":
			dirs = append(dirs, value)
		}
	}
	return dirs
}
