package attach

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/dirlock"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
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

// ReleaseWhenStopped stands in for the hook of a container that has none. It
// returns when the attachment is gone, whoever removed it.
func (m *Manager) ReleaseWhenStopped(ctx context.Context, id string) error {
	// Not inotify: root has only 128 instances, and the runtimes need them.
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		if _, err := m.current(id); err != nil {
			return m.Release(id)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
	}
}

// Sweep frees what stopped containers and killed processes have left. It does
// not wait for attachments that others are working on.
func (m *Manager) Sweep() error {
	ids, err := m.store.ids()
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
		if _, err := m.current(id); err == nil && !m.store.hasIntent(id) {
			continue
		}
		if err := m.withSlot(id, false, m.settle); !errors.Is(err, dirlock.ErrBusy) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func (m *Manager) withSlot(id string, wait bool, do func(*slot) error) error {
	slot, err := m.store.lock(id, wait)
	if err != nil {
		return err
	}
	defer slot.unlock()
	return do(slot)
}

// settle leaves a slot either empty, or with a record that is true.
func (m *Manager) settle(slot *slot) error {
	rec, err := m.current(slot.id)
	if errors.Is(err, engine.ErrNotAttached) {
		return m.free(slot)
	}
	if err != nil || !m.store.hasIntent(slot.id) {
		return err
	}
	// A switch was cut short, so either policy may be in force. Undo it.
	policy, err := policies.Lookup(rec.Policy)
	if err == nil {
		cfg, _ := config.Load(m.configPath) // A broken file leaves the budget as it is.
		err = m.load(rec, policy, cfg.Limits)
	}
	if err != nil {
		return fmt.Errorf("undo the interrupted switch of %s: %w; remove it with cachebpf detach", slot.id, err)
	}
	return slot.remove(intentFile)
}

// free asks every engine, so that it does not depend on a readable record.
func (m *Manager) free(slot *slot) error {
	if err := slot.retract(); err != nil {
		return err
	}
	for _, e := range m.engines {
		if err := e.Detach(slot.id); err != nil && !errors.Is(err, engine.ErrUnavailable) {
			return fmt.Errorf("detach %s from the %s engine: %w", slot.id, e.Name(), err)
		}
	}
	return slot.remove(intentFile)
}
