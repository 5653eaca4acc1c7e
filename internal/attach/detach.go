package attach

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cachebpf/cachebpf/internal/dirlock"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
)

// Detach removes the policy of an attachment, running or not. An unknown id is no error.
func (m *Manager) Detach(id string) error {
	return m.withSlot(id, true, m.free)
}

// Release detaches the policy of a container if it has stopped. News of a stop
// can come twice, or after the container has started again, so it checks.
func (m *Manager) Release(id string) error {
	return m.withSlot(id, true, m.settle)
}

// Sweep frees what stopped containers and killed processes have left. It does
// not wait for attachments that others are working on.
func (m *Manager) Sweep() error {
	ids, err := m.store.IDs()
	errs := []error{err}
	for _, e := range m.engines {
		held, err := e.List()
		if err != nil && !errors.Is(err, engine.ErrUnavailable) {
			errs = append(errs, err)
		}
		ids = append(ids, held...)
	}
	slices.Sort(ids)
	for _, id := range slices.Compact(ids) {
		if _, err := m.Current(id); err == nil && !m.store.HasIntent(id) {
			continue
		}
		if err := m.withSlot(id, false, m.settle); !errors.Is(err, dirlock.ErrBusy) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func (m *Manager) withSlot(id string, wait bool, do func(*record.Slot) error) error {
	slot, err := m.store.Lock(id, wait)
	if err != nil {
		return err
	}
	defer slot.Unlock()
	return do(slot)
}

// settle leaves a slot either empty, or with a record that is true.
func (m *Manager) settle(slot *record.Slot) error {
	rec, err := m.Current(slot.ID)
	if errors.Is(err, engine.ErrNotAttached) {
		return m.free(slot)
	}
	if err != nil || !m.store.HasIntent(slot.ID) {
		return err
	}
	// A switch was cut short, so either policy may be in force. Undo it.
	if err := m.load(rec); err != nil {
		return fmt.Errorf("undo the interrupted switch of %s: %w; remove it with cachebpf detach", slot.ID, err)
	}
	return slot.DropIntent()
}

// free asks every engine, so that it does not depend on a readable record.
func (m *Manager) free(slot *record.Slot) error {
	if err := slot.Retract(); err != nil {
		return err
	}
	for _, e := range m.engines {
		if err := e.Detach(slot.ID); err != nil && !errors.Is(err, engine.ErrUnavailable) {
			return fmt.Errorf("detach %s from the %s engine: %w", slot.ID, e.Name(), err)
		}
	}
	return slot.DropIntent()
}
