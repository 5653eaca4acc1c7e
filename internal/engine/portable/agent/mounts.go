package agent

import (
	"io/fs"
	"os"
	"path/filepath"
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

// mountPoint is a path as one process sees it.
type mountPoint struct{ process, path string }

// open returns a directory on the device, given in the kernel's encoding, or -1.
func (m *mounts) open(device uint32) int {
	const minorBits = 20
	number := unix.Mkdev(device>>minorBits, device&(1<<minorBits-1))
	if point, ok := m.known[device]; ok {
		if fd := point.open(number); fd >= 0 {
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
	// In a DaemonSet, the host's mounts are those of process 1. A volume may be mounted in the container alone.
	for _, process := range append([]string{"self", "1"}, members(m.cgroup)...) {
		for _, point := range mountPoints(process, number) {
			if fd := point.open(number); fd >= 0 {
				m.known[device] = point
				return fd
			}
		}
	}
	m.missing[device] = time.Now()
	return -1
}

func (p mountPoint) open(device uint64) int {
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
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || stat.Dev != device {
		_ = unix.Close(fd)
		return -1
	}
	return fd
}

// mountPoints returns none for a process that has ended.
func mountPoints(process string, device uint64) []mountPoint {
	table, err := os.Open(filepath.Join("/proc", process, "mountinfo"))
	if err != nil {
		return nil
	}
	defer table.Close()
	found, _ := mountinfo.GetMountsFromReader(table, func(mount *mountinfo.Info) (skip, stop bool) {
		return unix.Mkdev(uint32(mount.Major), uint32(mount.Minor)) != device, false
	})
	var points []mountPoint
	for _, mount := range found {
		points = append(points, mountPoint{process, mount.Mountpoint})
	}
	return points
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
