package pagecache

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// missingTTL is how long a file system that is mounted nowhere in sight is not looked for again.
const missingTTL = 10 * time.Second

// mounts finds a directory on each file system, which open_by_handle_at needs.
// It remembers paths and not descriptors, which would block an unmount.
type mounts struct {
	cgroup  string
	known   map[uint32]mountPoint
	missing map[uint32]time.Time
}

// hostProcesses see the host's mounts: this one does, unless it is in a DaemonSet.
var hostProcesses = []string{"self", "1"}

// mountPoint is a path as one process sees it.
type mountPoint struct {
	process, path string
	// A btrfs subvolume shows another device than its file system's, so a mount is known
	// by its id. Ids are reused, so the device that it first showed must stay the same too.
	mountID, shownDevice uint64
}

// open returns a directory on the device, given in the kernel's encoding, or -1.
func (m *mounts) open(device uint32) int {
	if point, ok := m.known[device]; ok {
		if fd := point.open(); fd >= 0 {
			return fd
		}
		delete(m.known, device)
	}
	if time.Since(m.missing[device]) < missingTTL {
		return -1
	}
	if m.known == nil {
		m.known, m.missing = map[uint32]mountPoint{}, map[uint32]time.Time{}
	}
	// A volume may be mounted in the container alone.
	for _, process := range slices.Concat(hostProcesses, members(m.cgroup)) {
		for _, point := range mountPoints(process, device) {
			if fd := point.open(); fd >= 0 {
				m.known[device] = point
				return fd
			}
		}
	}
	m.missing[device] = time.Now()
	return -1
}

func (p *mountPoint) open() int {
	root, err := unix.Open(filepath.Join("/proc", p.process, "root"), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1
	}
	defer unix.Close(root)
	// A container decides what its paths lead to.
	fd, err := unix.Openat2(root, p.path, &unix.OpenHow{
		Flags:   unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC,
		Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_SYMLINKS,
	})
	if err != nil {
		return -1
	}
	var stat unix.Statx_t
	err = unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_MNT_ID, &stat)
	shown := unix.Mkdev(stat.Dev_major, stat.Dev_minor)
	if err != nil || stat.Mnt_id != p.mountID || p.shownDevice != 0 && shown != p.shownDevice {
		_ = unix.Close(fd)
		return -1
	}
	p.shownDevice = shown
	return fd
}

func mountPoints(process string, device uint32) (points []mountPoint) {
	const minorBits = 20
	for _, mount := range mountsOf(process, func(mount *mountinfo.Info) (skip, stop bool) {
		return uint32(mount.Major<<minorBits|mount.Minor) != device, false
	}) {
		points = append(points, mountPoint{process: process, path: mount.Mountpoint, mountID: uint64(mount.ID)})
	}
	return points
}

// mountsOf returns none for a process that has ended.
func mountsOf(process string, filter mountinfo.FilterFunc) []*mountinfo.Info {
	table, err := os.Open(filepath.Join("/proc", process, "mountinfo"))
	if err != nil {
		return nil
	}
	defer table.Close()
	found, _ := mountinfo.GetMountsFromReader(table, filter)
	return found
}

// members returns one process of each cgroup at and below dir.
func members(dir string) []string {
	var processes []string
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "cgroup.procs" {
			pids, _ := os.ReadFile(path)
			if first, _, ok := strings.Cut(string(pids), "\n"); ok {
				processes = append(processes, first)
			}
		}
		return nil
	})
	return processes
}
