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

	"github.com/cachebpf/cachebpf/internal/dirlock"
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

// lock locks a slot, which it makes if need be. Without wait it may return dirlock.ErrBusy.
func (s store) lock(id string, wait bool) (*slot, error) {
	if len(id) > maxIDBytes || !validID.MatchString(id) {
		return nil, fmt.Errorf("%.80q is not a container id: use up to %d letters, digits and _+.-", id, maxIDBytes)
	}
	if err := os.MkdirAll(filepath.Dir(string(s)), 0o755); err != nil {
		return nil, err
	}
	dir, err := dirlock.Make(filepath.Join(string(s), id), wait)
	if err != nil {
		return nil, err
	}
	return &slot{id: id, dir: dir}, nil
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
