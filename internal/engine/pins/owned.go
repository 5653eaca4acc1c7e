package pins

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

const (
	// layout changes with the pins, and with what the engines put in their state. A change of the driver needs none.
	layout = 3

	stateNote, estimateNote = "state", "estimate"

	// NoteBytes is the kernel memory of an attachment's notes.
	NoteBytes = 2 * 4096
)

// stamped is an engine's state, with the release that has pinned it and the record that it was made from.
type stamped struct {
	Layout, Driver uint32
	Since          time.Time
	State          any
}

// WriteState pins what the engine needs, beside the record, to carry on with the other pins.
func (d Dir) WriteState(spec engine.Spec, state any) error {
	n, err := d.openNote(stateNote, true)
	if err != nil {
		return err
	}
	defer n.Close()
	return n.write(stamped{layout, driver.Checksum(), spec.Since, state})
}

// ReadState returns engine.ErrNotAttached unless this release has written the state for this very spec.
func (d Dir) ReadState(spec engine.Spec, state any) error {
	found := stamped{State: state}
	err := d.readNote(stateNote, &found)
	known := found.Layout == layout && found.Driver == driver.Checksum() && found.Since.Equal(spec.Since)
	if errors.Is(err, fs.ErrNotExist) || found.Layout != 0 && !known {
		return engine.ErrNotAttached
	}
	return err
}

// ReadEstimate returns the last that was kept.
func (d Dir) ReadEstimate() (estimate engine.Estimate) {
	_ = d.readNote(estimateNote, &estimate) // Without one, the saving shows as unknown.
	return estimate
}

// Owned are an attachment's pins, for as long as nobody else has replaced or removed them.
type Owned struct {
	Dir
	store Store
	id    string
	// estimate passes from one policy to the next, so its pin tells these from a later attachment's.
	estimate    note
	estimatePin fs.FileInfo
}

// Create has fill pin an attachment, and then has activate put it to work. If anything fails, id's earlier pins stay.
func (s Store) Create(spec engine.Spec, estimate engine.Estimate, fill, activate func(Dir) error) (*Owned, error) {
	o := &Owned{store: s, id: spec.ID}
	err := s.Locked(spec.ID, func(present Dir) error {
		o.Dir = present
		return s.exchangeFor(spec.ID, func(next Dir) error {
			if err := o.openEstimate(next, true); err != nil {
				return err
			}
			if err := errors.Join(o.estimate.write(estimate), fill(next)); err != nil || !spec.Again {
				return err
			}
			return present.passThreads(next)
		}, activate)
	})
	if err != nil {
		return nil, errors.Join(err, o.Close())
	}
	return o, nil
}

// Open takes over pins, and reads their state as ReadState does.
func (s Store) Open(spec engine.Spec, state any) (*Owned, error) {
	o := &Owned{store: s, id: spec.ID}
	return o, s.Locked(spec.ID, func(dir Dir) (err error) {
		if o.Dir, err = dir, dir.ReadState(spec, state); err == nil {
			err = o.openEstimate(dir, false)
		}
		return err
	})
}

func (o *Owned) openEstimate(dir Dir, create bool) (err error) {
	if o.estimate, err = dir.openNote(estimateNote, create); err == nil {
		o.estimatePin, err = os.Stat(dir.Path(estimateNote))
	}
	return err
}

// Locked is Store.Locked. It returns engine.ErrNotAttached once the pins are another's, or gone.
func (o *Owned) Locked(do func(Dir) error) error {
	return o.store.Locked(o.id, func(dir Dir) error {
		present, err := os.Stat(dir.Path(estimateNote))
		if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(present, o.estimatePin) {
			return engine.ErrNotAttached
		} else if err != nil {
			return err
		}
		return do(dir)
	})
}

// Replace is Create for the attachment's next policy. The estimate carries on, and with threads so do those that are marked.
func (o *Owned) Replace(threads bool, fill, activate func(Dir) error) error {
	return o.Locked(func(present Dir) error {
		return o.store.exchangeFor(o.id, func(next Dir) error {
			if err := errors.Join(os.Link(present.Path(estimateNote), next.Path(estimateNote)), fill(next)); err != nil || !threads {
				return err
			}
			return present.passThreads(next)
		}, activate)
	})
}

// KeepEstimate is that of engine.Attachment.
func (o *Owned) KeepEstimate(estimate engine.Estimate) error {
	if err := o.estimate.write(estimate); err != nil {
		return fmt.Errorf("store the estimate: %w", err)
	}
	return nil
}

// OpenRuleMaps is that of engine.Attachment.
func (o *Owned) OpenRuleMaps() (map[string]*ebpf.Map, error) {
	opened := &ebpf.Collection{Maps: map[string]*ebpf.Map{}}
	err := o.Locked(func(dir Dir) (err error) {
		for i := 0; i < len(driver.RuleMaps) && err == nil; i++ {
			opened.Maps[driver.RuleMaps[i]], err = ebpf.LoadPinnedMap(dir.MapPath(driver.RuleMaps[i]), nil)
		}
		return err
	})
	if err != nil {
		opened.Close()
		return nil, fmt.Errorf("open the rules: %w", err)
	}
	return opened.Maps, nil
}

// Close leaves the pins. It takes nil too.
func (o *Owned) Close() error {
	if o == nil {
		return nil
	}
	return o.estimate.Close()
}
