package install

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// change is the state that one file is to have: missing, a link, or content.
type change struct {
	name   string
	remove bool
	link   string
	data   []byte
	// mode is forced, with this user as the owner. Zero keeps the mode and the
	// owner of the file that is there.
	mode fs.FileMode
}

func (c change) String() string {
	switch {
	case c.remove:
		return "remove " + c.name
	case c.link != "":
		return "link " + c.name + " to " + c.link
	default:
		return "write " + c.name
	}
}

// current returns the change that leads back to the file as it is now.
func (h *Host) current(name string) (change, error) {
	state := change{name: name}
	info, err := os.Lstat(h.path(name))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		state.remove, err = true, nil
	case err != nil:
	case info.Mode()&fs.ModeSymlink != 0:
		state.link, err = os.Readlink(h.path(name))
	default:
		state.data, err = os.ReadFile(h.path(name))
	}
	return state, err
}

// holds tells whether there is nothing to do for c.
func (h *Host) holds(c change) bool {
	now, err := h.current(c.name)
	return err == nil && now.remove == c.remove && now.link == c.link && bytes.Equal(now.data, c.data) &&
		(c.mode == 0 || h.replaceable(c.name) == "")
}

// applyAll makes all the changes or none.
func (h *Host) applyAll(changes []change) error {
	var undo []change
	for _, c := range changes {
		before, err := h.current(c.name)
		if info, statErr := os.Lstat(h.path(c.name)); statErr == nil && (c.remove || c.link != "") {
			before.mode = info.Mode().Perm() // No file will be there to take it from.
		}
		if err == nil {
			err = h.apply(c)
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", c, err)
			for _, back := range slices.Backward(undo) {
				err = errors.Join(err, h.apply(back))
			}
			return err
		}
		undo = append(undo, before)
	}
	return nil
}

// apply is atomic: a crash leaves the old file or the new one.
func (h *Host) apply(c change) error {
	path := h.path(c.name)
	if c.remove {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	// The name is always the same, so that the next run replaces what a killed one has left.
	next := filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".cachebpf-new")
	if err := os.RemoveAll(next); err != nil {
		return err
	}
	defer os.RemoveAll(next)
	if c.link != "" {
		return replaceLink(c.link, next, path)
	}
	if err := c.create(next, path); err != nil {
		return err
	}
	return os.Rename(next, path)
}

// replaceLink makes the link in a directory first: containerd does not start
// with a program among its plugins whose name is not a plugin's.
func replaceLink(target, dir, path string) error {
	link := filepath.Join(dir, "link")
	if err := errors.Join(os.Mkdir(dir, 0o700), os.Symlink(target, link)); err != nil {
		return err
	}
	return os.Rename(link, path)
}

// create writes the file at next that is to replace the one at path.
func (c change) create(next, path string) (err error) {
	f, err := os.OpenFile(next, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if _, err := f.Write(c.data); err != nil {
		return err
	}
	mode := cmp.Or(c.mode, 0o644)
	var old syscall.Stat_t
	if c.mode == 0 && syscall.Stat(path, &old) == nil {
		mode, err = fs.FileMode(old.Mode).Perm(), f.Chown(int(old.Uid), int(old.Gid))
	}
	return errors.Join(err, f.Chmod(mode), f.Sync())
}
