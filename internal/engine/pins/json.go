package pins

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/cilium/ebpf"
)

// maxJSON is the size of a map that holds JSON, since bpffs holds no files.
const maxJSON = 8192

// ErrTooLarge means that a value does not fit in a pin.
var ErrTooLarge = fmt.Errorf("over %d bytes", maxJSON)

// ReadJSON reads what WriteJSON has stored.
func (d Dir) ReadJSON(name string, value any) error {
	m, err := ebpf.LoadPinnedMap(d.Path(name), nil)
	if err != nil {
		return fmt.Errorf("open the attachment's %s: %w", name, err)
	}
	defer m.Close()
	data, err := m.LookupBytes(uint32(0))
	if err == nil {
		err = json.Unmarshal(bytes.TrimRight(data, "\x00"), value)
	}
	if err != nil {
		return fmt.Errorf("read the attachment's %s: %w", name, err)
	}
	return nil
}

// WriteJSON stores a value that comes and goes with the other pins. A reader that
// takes no lock may see half of one that replaces another.
func (d Dir) WriteJSON(name string, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	if len(data) > maxJSON {
		return ErrTooLarge
	}
	m, err := ebpf.LoadPinnedMap(d.Path(name), nil)
	isNew := errors.Is(err, fs.ErrNotExist)
	if isNew {
		m, err = ebpf.NewMap(&ebpf.MapSpec{Name: "cachebpf_" + name, Type: ebpf.Array, KeySize: 4, ValueSize: maxJSON, MaxEntries: 1})
	}
	if err == nil {
		defer m.Close()
		err = m.Put(uint32(0), append(data, make([]byte, maxJSON-len(data))...))
	}
	if err == nil && isNew {
		err = m.Pin(d.Path(name))
	}
	if err != nil {
		return fmt.Errorf("store the attachment's %s: %w", name, err)
	}
	return nil
}
