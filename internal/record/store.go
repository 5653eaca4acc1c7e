package record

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

// Dir is the host's Store.
const Dir = "/run/cachebpf/attachments"

// Store is a directory with one slot, a subdirectory, for each attachment.
//
// A slot holds recordFile once its policy is in force, and intentFile while an
// engine is at work. One is renamed to the other, so only the first step needs
// room in /run, and an intent whose slot is unlocked shows that its writer died.
//
// Lock order: a slot, then the store. A slot is locked for a whole operation,
// the store only to admit an intent.
type Store string

const (
	recordFile = "record.json"
	intentFile = "intent.json"
)

// validID is runc's rule, less what could hide or leave a directory. The length
// is checked apart, since a counted repeat is slow to compile at every start.
var validID = regexp.MustCompile(`^\w[\w+.-]*$`)

// MaxIDBytes is the length of the longest id.
const MaxIDBytes = 200

// IDs lists the slots.
func (s Store) IDs() ([]string, error) {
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

// Read returns the record of the policy in force. It needs no lock.
func (s Store) Read(id string) (Record, error) {
	return readRecord(filepath.Join(string(s), id, recordFile))
}

// ReadIntent returns the record that is on its way into force, or out of it.
func (s Store) ReadIntent(id string) (Record, error) {
	return readRecord(filepath.Join(string(s), id, intentFile))
}

// HasIntent reports whether there is one, readable or not.
func (s Store) HasIntent(id string) bool {
	_, err := os.Stat(filepath.Join(string(s), id, intentFile))
	return err == nil
}

// Slot is one that is locked.
type Slot struct {
	ID  string
	dir *os.File
}

// Lock locks a slot, which it makes if need be. Without wait it may return dirlock.ErrBusy.
func (s Store) Lock(id string, wait bool) (*Slot, error) {
	if len(id) > MaxIDBytes || !validID.MatchString(id) {
		return nil, fmt.Errorf("%.80q is not a container id: use up to %d letters, digits and _+.-", id, MaxIDBytes)
	}
	if err := os.MkdirAll(filepath.Dir(string(s)), 0o755); err != nil {
		return nil, err
	}
	dir, err := dirlock.Make(filepath.Join(string(s), id), wait)
	if err != nil {
		return nil, err
	}
	return &Slot{ID: id, dir: dir}, nil
}

// Unlock also removes the slot if it is empty.
func (s *Slot) Unlock() {
	_ = unix.Rmdir(s.dir.Name())
	_ = s.dir.Close()
}

func (s *Slot) path(name string) string {
	return filepath.Join(s.dir.Name(), name)
}

// WriteIntent comes before an engine is asked.
func (s *Slot) WriteIntent(rec Record) error {
	data, err := json.Marshal(rec)
	if err != nil {
		return err
	}
	if err := os.WriteFile(s.path(intentFile), data, 0o600); err != nil {
		return errors.Join(err, s.DropIntent())
	}
	return nil
}

// Commit turns the intent into the record.
func (s *Slot) Commit() error {
	return os.Rename(s.path(intentFile), s.path(recordFile))
}

// Retract turns the record back into an intent, before its policy is detached.
func (s *Slot) Retract() error {
	if err := os.Rename(s.path(recordFile), s.path(intentFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// DropIntent removes it, if there is one.
func (s *Slot) DropIntent() error {
	return os.RemoveAll(s.path(intentFile))
}
