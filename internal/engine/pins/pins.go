// Package pins keeps an engine's BPF objects in bpffs, one directory for each
// attachment, so that they outlive the process that loaded them.
package pins

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/dirlock"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// Root holds all of cachebpf's pins.
const Root = "/sys/fs/bpf/cachebpf"

const (
	mapPrefix = "map-"
	// These stand between the store's name and the id.
	committed = "-"
	staged    = "+"
)

// Store is one engine's pins. Its name includes the version of their layout.
type Store string

// Dir is a directory of pins.
type Dir string

// Check returns an error unless objects can be pinned.
func Check() error {
	var mount unix.Statfs_t
	err := unix.Statfs(filepath.Dir(Root), &mount)
	if err != nil || uint32(mount.Type) != unix.BPF_FS_MAGIC {
		return fmt.Errorf("%w: bpffs is not mounted; run `mount -t bpf bpf /sys/fs/bpf` on the host, or with kind in each node", engine.ErrUnavailable)
	}
	return nil
}

func (s Store) path(separator, id string) string {
	// bpffs refuses names with dots.
	return filepath.Join(Root, string(s)+separator+strings.ReplaceAll(url.PathEscape(id), ".", "%2E"))
}

// Dir returns where id's pins are, or an error that wraps engine.ErrNotAttached.
func (s Store) Dir(id string) (Dir, error) {
	dir := s.path(committed, id)
	_, err := os.Stat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		err = engine.ErrNotAttached
	}
	return Dir(dir), err
}

// Replace has fill pin objects in a new directory, which then takes the place
// of id's in one step. If anything fails, id's pins are as they were.
func (s Store) Replace(id string, fill func(Dir) error) error {
	return s.Switch(id, fill, func(Dir) error { return nil })
}

// Switch is Replace, and then has activate put the new objects to work. That comes
// last because it is the one step that cannot be taken back.
func (s Store) Switch(id string, fill, activate func(Dir) error) error {
	defer hold(s.path(committed, id))()
	return s.switchHeld(id, fill, activate)
}

// Succeed is Switch for one who may act only while id still has the pins that it knows.
// fill gets those that id has, and nobody can replace or remove them meanwhile.
func (s Store) Succeed(id string, fill func(present, next Dir) error, activate func(Dir) error) error {
	present, lock, err := s.Lock(id)
	if err != nil {
		return err
	}
	defer lock.Close()
	return s.switchHeld(id, func(next Dir) error { return fill(present, next) }, activate)
}

func (s Store) switchHeld(id string, fill, activate func(Dir) error) error {
	next, dir := s.path(staged, id), s.path(committed, id)
	if err := errors.Join(os.RemoveAll(next), os.MkdirAll(next, 0o700)); err != nil {
		return fmt.Errorf("make a directory for pins: %w", err)
	}
	// If this fails, the next switch or the removal tries again, and reports it.
	defer os.RemoveAll(next)
	if err := fill(Dir(next)); err != nil {
		return err
	}
	defer hold(next)()
	if err := exchange(next, dir); err != nil {
		return err
	}
	err := activate(Dir(dir))
	if err != nil {
		if undoErr := exchange(dir, next); undoErr != nil {
			return fmt.Errorf("%w; %w: %w", err, engine.ErrUnsettled, undoErr)
		}
	}
	return err
}

// exchange is a rename that leaves what was at the target in the source's place.
func exchange(source, target string) error {
	err := unix.Renameat2(unix.AT_FDCWD, source, unix.AT_FDCWD, target, unix.RENAME_EXCHANGE)
	if errors.Is(err, unix.ENOENT) {
		return os.Rename(source, target)
	}
	return os.NewSyscallError("exchange pins", err)
}

// Lock is Dir, and keeps the pins from being replaced or removed until the file is closed.
func (s Store) Lock(id string) (Dir, *os.File, error) {
	dir := s.path(committed, id)
	lock, err := lockLatest(dir)
	if errors.Is(err, fs.ErrNotExist) {
		err = engine.ErrNotAttached
	}
	return Dir(dir), lock, err
}

// lockLatest goes on to the directory that the last holder has put in the place of the one it waited for.
func lockLatest(dir string) (*os.File, error) {
	for {
		lock, err := dirlock.Lock(dir, true)
		if _, statErr := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || statErr != nil {
			return lock, err
		}
	}
}

// hold waits for whoever has locked a directory, if there is one.
func hold(dir string) (release func()) {
	lock, _ := lockLatest(dir)
	return func() { _ = lock.Close() }
}

// Has reports whether id has any pins, those of an interrupted Replace included.
func (s Store) Has(id string) bool {
	return slices.ContainsFunc([]string{committed, staged}, func(separator string) bool {
		_, err := os.Stat(s.path(separator, id))
		return err == nil
	})
}

// Remove unpins all that id has.
func (s Store) Remove(id string) error { return s.RemoveAfter(id, func(Dir) error { return nil }) }

// RemoveAfter is Remove, once stop has been done with the pins, which nobody can replace in between.
func (s Store) RemoveAfter(id string, stop func(Dir) error) error {
	defer hold(s.path(committed, id))()
	if err := stop(Dir(s.path(committed, id))); err != nil {
		return err
	}
	return errors.Join(os.RemoveAll(s.path(staged, id)), os.RemoveAll(s.path(committed, id)))
}

// List returns the ids that have any pins.
func (s Store) List() ([]string, error) {
	entries, err := os.ReadDir(Root)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var ids []string
	for _, entry := range entries {
		for _, separator := range []string{committed, staged} {
			escaped, ours := strings.CutPrefix(entry.Name(), string(s)+separator)
			if id, err := url.PathUnescape(escaped); ours && err == nil {
				ids = append(ids, id)
			}
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// Path returns the path of a pin.
func (d Dir) Path(name string) string { return filepath.Join(string(d), name) }

// MapPath returns the path of a map's pin, given its name in the BPF object.
func (d Dir) MapPath(name string) string {
	return d.Path(mapPrefix + strings.ReplaceAll(name, ".", "_"))
}

// PinMaps pins the maps that hold data.
func (d Dir) PinMaps(maps map[string]*ebpf.Map) error {
	for name, m := range maps {
		if m.Type() == ebpf.StructOpsMap {
			continue
		}
		if err := m.Pin(d.MapPath(name)); err != nil {
			return fmt.Errorf("pin map %s: %w", name, err)
		}
	}
	return nil
}

// mapPaths lists the pinned maps.
func (d Dir) mapPaths() ([]string, error) {
	entries, err := os.ReadDir(string(d))
	var paths []string
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), mapPrefix) {
			paths = append(paths, d.Path(entry.Name()))
		}
	}
	return paths, err
}

// MemoryBytes returns the kernel memory of the pinned maps.
func (d Dir) MemoryBytes() (uint64, error) {
	paths, err := d.mapPaths()
	if err != nil {
		return 0, err
	}
	var total uint64
	for _, path := range paths {
		m, err := ebpf.LoadPinnedMap(path, nil)
		if err != nil {
			return 0, err
		}
		info, err := m.Info()
		if err := errors.Join(err, m.Close()); err != nil {
			return 0, err
		}
		bytes, _ := info.Memlock()
		total += bytes
	}
	return total, nil
}

// OpenMaps opens some of the pinned maps, for a load that is to share them.
func (d Dir) OpenMaps(names []string) (Maps, error) {
	maps := Maps{}
	for _, name := range names {
		m, err := ebpf.LoadPinnedMap(d.MapPath(name), nil)
		if err != nil {
			maps.Close()
			return nil, fmt.Errorf("open the policy's state: %w", err)
		}
		maps[name] = m
	}
	return maps, nil
}

// Maps are open maps, by their names in the BPF object.
type Maps map[string]*ebpf.Map

// Close leaves them pinned.
func (maps Maps) Close() {
	for _, m := range maps {
		_ = m.Close() // It fails only if it is closed already.
	}
}
