package pins

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/cilium/ebpf"
)

// maxJSON is the size of a map that holds JSON, since bpffs holds no files.
const maxJSON = 8192

// ErrTooLarge means that a value does not fit in a pin.
var ErrTooLarge = fmt.Errorf("over %d bytes", maxJSON)

// Estimate is the pin of an attachment's engine.Estimate. It passes from one policy to the next that auto follows.
const Estimate = "estimate"

// Note is a pinned value that is held open. Writing to it does not touch one that has taken its name since.
type Note struct {
	name string
	m    *ebpf.Map
}

// OpenNote opens what WriteJSON has stored.
func (d Dir) OpenNote(name string) (Note, error) {
	m, err := ebpf.LoadPinnedMap(d.Path(name), nil)
	if err != nil {
		return Note{}, fmt.Errorf("open the attachment's %s: %w", name, err)
	}
	return Note{name, m}, nil
}

// Close leaves the value pinned.
func (n Note) Close() error { return n.m.Close() }

// Read decodes the value.
func (n Note) Read(value any) error {
	data, err := n.m.LookupBytes(uint32(0))
	if err == nil {
		err = json.Unmarshal(bytes.TrimRight(data, "\x00"), value)
	}
	if err != nil {
		return fmt.Errorf("read the attachment's %s: %w", n.name, err)
	}
	return nil
}

// Write replaces the value. A reader that takes no lock may see half of each.
func (n Note) Write(value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	if len(data) > maxJSON {
		return ErrTooLarge
	}
	if err := n.m.Put(uint32(0), append(data, make([]byte, maxJSON-len(data))...)); err != nil {
		return fmt.Errorf("store the attachment's %s: %w", n.name, err)
	}
	return nil
}

// IsIn reports whether the note is the one of its name in a directory.
func (n Note) IsIn(d Dir) bool {
	other, err := d.OpenNote(n.name)
	if err != nil {
		return false
	}
	defer other.Close()
	own, ownErr := n.m.Info()
	pinned, err := other.m.Info()
	if ownErr != nil || err != nil {
		return false
	}
	ownID, _ := own.ID()
	pinnedID, _ := pinned.ID()
	return ownID == pinnedID
}

// ReadJSON reads what WriteJSON has stored.
func (d Dir) ReadJSON(name string, value any) error {
	note, err := d.OpenNote(name)
	if err != nil {
		return err
	}
	defer note.Close()
	return note.Read(value)
}

// WriteJSON stores a value that comes and goes with the other pins.
func (d Dir) WriteJSON(name string, value any) error {
	note, err := d.OpenNote(name)
	isNew := errors.Is(err, fs.ErrNotExist)
	if isNew {
		note.name = name
		note.m, err = ebpf.NewMap(&ebpf.MapSpec{Name: "cachebpf_" + name, Type: ebpf.Array, KeySize: 4, ValueSize: maxJSON, MaxEntries: 1})
	}
	if err != nil {
		return fmt.Errorf("store the attachment's %s: %w", name, err)
	}
	defer note.Close()
	if err := note.Write(value); err != nil || !isNew {
		return err
	}
	return note.m.Pin(d.Path(name))
}

// Share gives another directory the same pin, if there is one.
func (d Dir) Share(name string, with Dir) error {
	if err := os.Link(d.Path(name), with.Path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
