// Package cgroup reads the cgroup v2 hierarchy. A cgroup is named by its directory.
package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

// Root is where the hierarchy is mounted.
const Root = "/sys/fs/cgroup"

// Unlimited is the limit of a cgroup that has none.
const Unlimited = math.MaxUint64

// CheckV2 returns an error unless the host uses the unified hierarchy alone.
func CheckV2() error {
	var mount unix.Statfs_t
	if err := unix.Statfs(Root, &mount); err != nil || mount.Type != unix.CGROUP2_SUPER_MAGIC {
		return errors.New("this host uses cgroup v1 (" + Root + " is not cgroup2); boot it with systemd.unified_cgroup_hierarchy=1")
	}
	return nil
}

// CheckMemory returns an error unless dir is a cgroup that accounts for its own memory.
func CheckMemory(dir string) error {
	if dir == Root {
		return errors.New("the root cgroup cannot have a policy; use a cgroup below it")
	}
	if _, err := os.Stat(dir); err != nil {
		return fmt.Errorf("no such cgroup: %w", err)
	}
	if _, err := os.Stat(filepath.Join(dir, "memory.max")); err != nil {
		return fmt.Errorf("%s has no memory controller; write +memory to cgroup.subtree_control in its parent", dir)
	}
	return nil
}

// ID returns the kernel's id of a cgroup. One that is made again under the same
// name has another.
func ID(dir string) (uint64, error) {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return 0, &fs.PathError{Op: "stat", Path: dir, Err: err}
	}
	return stat.Ino, nil
}

// Contains reports whether dir is ancestor or lies below it.
func Contains(ancestor, dir string) bool {
	return dir == ancestor || strings.HasPrefix(dir, ancestor+"/")
}

// Walk visits dir, and the cgroups below each for which visit returns true. It passes over those that vanish meanwhile.
func Walk(dir string, visit func(dir string) (descend bool)) {
	if !visit(dir) {
		return
	}
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			Walk(filepath.Join(dir, entry.Name()), visit)
		}
	}
}

// Populated reports whether a process lives in dir or below it.
func Populated(dir string) (bool, error) {
	events, err := Read(dir, "cgroup.events")
	return Counters(events).Get("populated") != 0, err
}

// CachedBytes returns the page cache charged to dir and below it, without shared
// memory, which no policy handles.
func CachedBytes(dir string) (uint64, error) {
	stat, err := MemoryStat(dir)
	cached, _ := PageCache(stat)
	return cached, err
}

// PageCache returns the bytes of a MemoryStat that are page cache, and those of them
// that are mapped. Shared memory counts as file in both, and may not be mapped.
func PageCache(stat Counters) (cached, mapped uint64) {
	shared := stat.Get("shmem")
	return page.Less(stat.Get("file"), shared), page.Less(stat.Get("file_mapped"), shared)
}

// UsedBytes returns all the memory that is charged to dir and below it.
func UsedBytes(dir string) (uint64, error) {
	return readNumber(dir, "memory.current")
}

// Limit returns the tightest memory.max or memory.high from dir up to the root.
func Limit(dir string) uint64 { return Limits{}.Of(dir) }

// Limits has those that have been read, since many cgroups share their ancestors.
type Limits map[string]uint64

// Of is Limit.
func (known Limits) Of(dir string) uint64 {
	if dir == Root || dir == filepath.Dir(dir) {
		return Unlimited
	} else if _, read := known[dir]; !read {
		known[dir] = min(OwnLimit(dir), known.Of(filepath.Dir(dir)))
	}
	return known[dir]
}

// OwnLimit is Limit without those of the cgroups above.
func OwnLimit(dir string) uint64 {
	limit, _ := readLimit(dir) // A missing file is no limit.
	return limit
}

func readLimit(dir string) (limit uint64, errs error) {
	limit = Unlimited
	for _, name := range []string{"memory.max", "memory.high"} {
		bytes, err := readNumber(dir, name)
		if errs = errors.Join(errs, err); err == nil {
			limit = min(limit, bytes)
		}
	}
	return limit, errs
}

// Protection returns the larger of dir's own memory.min and memory.low.
func Protection(dir string) uint64 {
	hard, _ := readNumber(dir, "memory.min") // A missing file protects nothing.
	soft, _ := readNumber(dir, "memory.low")
	return max(hard, soft)
}

// MemoryStat returns the counters of dir's memory.stat.
func MemoryStat(dir string) (Counters, error) {
	stat, err := Read(dir, "memory.stat")
	return Counters(stat), err
}

// SwappedBytes returns what dir and those below it have in swap. A kernel that does not say gives 0.
func SwappedBytes(dir string) uint64 {
	bytes, _ := readNumber(dir, "memory.swap.current")
	return bytes
}
