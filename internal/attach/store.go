package attach

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"
)

// store is a directory with one slot, a subdirectory, for each attachment.
//
// A slot holds recordFile once its policy is in force, and intentFile while an
// engine is at work. One is renamed to the other, so only the first step needs
// room in /run, and an intent whose slot is unlocked shows that its writer died.
//
// Lock order: a slot, then the store. A slot is locked for a whole operation,
// the store only to admit an intent.
type store string

const (
	recordFile = "record.json"
	intentFile = "intent.json"
)

// validID is runc's rule, less what could hide or leave a directory. The length
// is checked apart, since a counted repeat is slow to compile at every start.
var validID = regexp.MustCompile(`^\w[\w+.-]*$`)

const maxIDBytes = 200

var errBusy = errors.New("locked by another process")

// ids lists the slots.
func (s store) ids() ([]string, error) {
	entries, err := os.ReadDir(string(s))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var ids []string
	for _, entry := range entries {
		if entry.IsDir() {
			ids = append(ids, entry.Name())
		}
	}
	return ids, err
}

// read returns the record of the policy in force. It needs no lock.
func (s store) read(id string) (record, error) {
	return readRecord(filepath.Join(string(s), id, recordFile))
}

func (s store) readIntent(id string) (record, error) {
	return readRecord(filepath.Join(string(s), id, intentFile))
}

func (s store) hasIntent(id string) bool {
	_, err := os.Stat(filepath.Join(string(s), id, intentFile))
	return err == nil
}

// slot is a locked slot.
type slot struct {
	id  string
	dir *os.File
}

// lock locks a slot, which it makes if need be. Without wait it may return errBusy.
func (s store) lock(id string, wait bool) (*slot, error) {
	if len(id) > maxIDBytes || !validID.MatchString(id) {
		return nil, fmt.Errorf("%.80q is not a container id: use up to %d letters, digits and _+.-", id, maxIDBytes)
	}
	if err := os.MkdirAll(filepath.Dir(string(s)), 0o755); err != nil {
		return nil, err
	}
	path := filepath.Join(string(s), id)
	for {
		// Whoever can open a directory can hold its lock, so these are root's alone.
		if err := os.MkdirAll(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
		dir, err := lockDir(path, wait)
		if err == nil {
			return &slot{id: id, dir: dir}, nil
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
}

// lockDir returns fs.ErrNotExist if the last holder removed the directory.
func lockDir(path string, wait bool) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	how := unix.LOCK_EX
	if !wait {
		how |= unix.LOCK_NB
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Flock(int(dir.Fd()), how)
	}
	switch {
	case errors.Is(err, unix.EWOULDBLOCK):
		err = errBusy
	case err == nil && !isAt(dir, path):
		err = fs.ErrNotExist
	}
	if err != nil {
		_ = dir.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return dir, nil
}

func isAt(f *os.File, path string) bool {
	held, heldErr := f.Stat()
	named, namedErr := os.Stat(path)
	return heldErr == nil && namedErr == nil && os.SameFile(held, named)
}

// unlock also removes the slot if it is empty.
func (s *slot) unlock() {
	_ = unix.Rmdir(s.dir.Name())
	_ = s.dir.Close()
}

func (s *slot) path(name string) string {
	return filepath.Join(s.dir.Name(), name)
}

func (s *slot) writeIntent(rec record) error {
	data, err := json.Marshal(rec)
	if err != nil {
		return err
	}
	if err := os.WriteFile(s.path(intentFile), data, 0o600); err != nil {
		return errors.Join(err, s.remove(intentFile))
	}
	return nil
}

func (s *slot) commit() error {
	return os.Rename(s.path(intentFile), s.path(recordFile))
}

// retract turns the record back into an intent, before its policy is detached.
func (s *slot) retract() error {
	if err := os.Rename(s.path(recordFile), s.path(intentFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (s *slot) remove(name string) error {
	return os.RemoveAll(s.path(name))
}
