package pins

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/cilium/ebpf"
)

// maxNote keeps a note's map within a page.
const maxNote = 3584

// A note is a map that holds JSON, since bpffs holds no files.
type note struct{ *ebpf.Map }

// openNote makes one that is missing, if told to.
func (d Dir) openNote(name string, create bool) (note, error) {
	m, err := ebpf.LoadPinnedMap(d.Path(name), nil)
	if create && errors.Is(err, fs.ErrNotExist) {
		m, err = ebpf.NewMap(&ebpf.MapSpec{Name: "cachebpf_" + name, Type: ebpf.Array, KeySize: 4, ValueSize: maxNote, MaxEntries: 1})
		if err == nil {
			err = m.Pin(d.Path(name))
		}
	}
	if err != nil {
		return note{}, errors.Join(fmt.Errorf("open the attachment's %s: %w", name, err), m.Close())
	}
	return note{m}, nil
}

func (d Dir) readNote(name string, value any) error {
	n, err := d.openNote(name, false)
	if err != nil {
		return err
	}
	defer n.Close()
	data, err := n.LookupBytes(uint32(0))
	if err != nil {
		return err
	}
	data, _, _ = bytes.Cut(data, []byte{0})
	return json.Unmarshal(data, value)
}

func (n note) write(value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	// The library refuses a value that is too long.
	return n.Put(uint32(0), append(data, make([]byte, max(maxNote-len(data), 0))...))
}
