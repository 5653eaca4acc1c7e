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
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// Root holds all of cachebpf's pins.
const Root = "/sys/fs/bpf/cachebpf"

const (
	mapPrefix = "map-"
	// These stand between the store's name and the id.
	committed = "-"
	staged    = "+"
)

// Store is one engine's pins. Its name is the same in every release, so that each can replace and remove those of any other.
type Store string

// Dir is a directory of pins.
type Dir string

// Check returns an error unless objects can be loaded and pinned.
func Check() error {
	if err := pagecache.CheckBTF(); err != nil {
		return fmt.Errorf("%w: %w", engine.ErrUnavailable, err)
	}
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

// exchangeFor has fill pin objects in a new directory, which then takes the place of id's in one step.
// If anything fails, id's pins are as they were. activate comes last because it is the one step that
// cannot be taken back. The caller holds the lock on id's pins.
func (s Store) exchangeFor(id string, fill, activate func(Dir) error) error {
	next, dir := s.path(staged, id), s.path(committed, id)
	if err := errors.Join(os.RemoveAll(next), os.MkdirAll(next, 0o700)); err != nil {
		return fmt.Errorf("make a directory for pins: %w", err)
	}
	// If this fails, the next switch or the removal tries again, and reports it.
	defer os.RemoveAll(next)
	if err := fill(Dir(next)); err != nil {
		return err
	}
	unlock, err := lock(next)
	if err != nil {
		return err
	}
	defer unlock()
	if err := exchange(next, dir); err != nil {
		return err
	}
	if err = activate(Dir(dir)); err != nil {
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

// lock keeps others from replacing or removing a directory, if there is one, until unlock.
func lock(dir string) (unlock func(), err error) {
	for {
		held, err := dirlock.Lock(dir, true)
		if !errors.Is(err, fs.ErrNotExist) {
			return func() { _ = held.Close() }, err
		}
		// The last holder may have put another in its place.
		if _, err := os.Stat(dir); err != nil {
			return func() {}, nil
		}
	}
}

// Locked calls do with id's directory, which nobody can replace or remove meanwhile. It may not exist.
func (s Store) Locked(id string, do func(Dir) error) error {
	dir := s.path(committed, id)
	unlock, err := lock(dir)
	if err != nil {
		return fmt.Errorf("lock the pins: %w", err)
	}
	defer unlock()
	return do(Dir(dir))
}

// Has reports whether id has any pins, those of an interrupted Replace included.
func (s Store) Has(id string) bool {
	return slices.ContainsFunc([]string{committed, staged}, func(separator string) bool {
		_, err := os.Stat(s.path(separator, id))
		return err == nil
	})
}

// Remove unpins all that id has, once stop has been done with the pins.
func (s Store) Remove(id string, stop func(Dir) error) error {
	return s.Locked(id, func(dir Dir) error {
		if err := stop(dir); err != nil {
			return err
		}
		return errors.Join(os.RemoveAll(s.path(staged, id)), os.RemoveAll(string(dir)))
	})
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
