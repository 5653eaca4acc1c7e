package attach

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/dirlock"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
)

// Attach puts a request in force on target, and returns the attachment's id. It
// replaces the target's policy, if any; on failure that one stays.
func (m *Manager) Attach(target record.Target, asked request.Request) (id string, err error) {
	cfg, err := config.Load(m.configPath)
	if err != nil {
		return "", err
	}
	rec, err := record.New(target)
	if err != nil {
		return "", err
	}
	slot, err := m.store.Lock(rec.ID, true)
	if err != nil {
		return "", explainFull(err)
	}
	defer slot.Unlock()
	if err := m.settle(slot); err != nil {
		return "", err
	}
	old, err := m.store.Read(rec.ID)
	isFirst := errors.Is(err, fs.ErrNotExist)
	if err != nil && !isFirst {
		return "", err
	}
	rec.Request = asked.Over(old.Request)
	policy, err := rec.Check(cfg)
	if err != nil {
		return "", err
	}
	rec.Policy, rec.MaxPages = policy.Name, cfg.Limits.MaxTrackedBytes/page.Size
	if isFirst {
		return rec.ID, m.attachFirst(slot, rec, cfg)
	}
	return rec.ID, m.replace(slot, old, rec)
}

func (m *Manager) attachFirst(slot *record.Slot, rec record.Record, cfg config.Config) error {
	selected, why, err := SelectEngine(m.engines, cfg.Engine)
	if err != nil {
		return err
	}
	rec.Engine, rec.EngineReason = selected.Name(), why
	if err = m.admit(slot, rec, cfg.Limits); err != nil {
		// What is in the way may be left over. If it stays, admit says so again.
		_ = m.Sweep()
		err = m.admit(slot, rec, cfg.Limits)
	}
	if err != nil {
		return explainFull(err)
	}
	if err = m.load(rec); err == nil {
		err = slot.Commit()
	}
	if err != nil {
		_ = m.free(slot) // What this leaves, the next sweep collects.
	}
	return err
}

// admit writes the intent for a new attachment, if the others leave room for it.
func (m *Manager) admit(slot *record.Slot, rec record.Record, limits config.Limits) error {
	all, err := dirlock.Lock(string(m.store), true)
	if err != nil {
		return err
	}
	defer all.Close()
	ids, err := m.store.IDs()
	if err != nil {
		return err
	}
	count := 0
	for _, id := range ids {
		// The intent comes first, as it may turn into the record meanwhile.
		other, err := m.store.ReadIntent(id)
		if err != nil {
			other, err = m.store.Read(id)
		}
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if other.CgroupID == rec.CgroupID {
			return fmt.Errorf("%s already has policy %s, as %s; detach that first", rec.Cgroup, other.Policy, id)
		}
		count++
	}
	if count >= limits.MaxAttachments {
		return fmt.Errorf("this host is at its limit of %d attached policies; detach one, or raise limits.max_attachments in %s",
			limits.MaxAttachments, config.Path)
	}
	return slot.WriteIntent(rec)
}

// replace keeps the engine, since only within one is the change atomic.
func (m *Manager) replace(slot *record.Slot, old, rec record.Record) error {
	if old.CgroupID != rec.CgroupID {
		return fmt.Errorf("another running container has the id %s, in %s; give this one another id", old.ID, old.Cgroup)
	}
	rec.Engine, rec.EngineReason = old.Engine, old.EngineReason
	if err := slot.WriteIntent(rec); err != nil {
		return explainFull(err)
	}
	err := m.load(rec)
	if err != nil && !errors.Is(err, engine.ErrUnsettled) {
		return errors.Join(fmt.Errorf("%w; %s stays in force", err, old.Policy), slot.DropIntent())
	}
	if err == nil {
		if err = slot.Commit(); err == nil {
			return nil
		}
	}
	if undoErr := m.settle(slot); undoErr != nil {
		return fmt.Errorf("%w; %w", err, undoErr)
	}
	return fmt.Errorf("%w; %s has been attached again, without its history", err, old.Policy)
}

func (m *Manager) load(rec record.Record) error {
	e, err := m.engineOf(rec)
	if err != nil {
		return err
	}
	if err := e.Attach(rec); err != nil {
		return fmt.Errorf("attach %s with the %s engine: %w", rec.Policy, rec.Engine, err)
	}
	return nil
}

func explainFull(err error) error {
	if errors.Is(err, unix.ENOSPC) {
		return fmt.Errorf("%w; free some space in /run", err)
	}
	return err
}

// MarkThreads adds thread ids to those that an attachment's policy matches, or removes them.
func (m *Manager) MarkThreads(id string, tids []int, marked bool) error {
	rec, err := m.Current(id)
	if err != nil {
		return err
	}
	e, err := m.engineOf(rec)
	if err != nil {
		return err
	}
	return e.MarkThreads(id, tids, marked)
}

// Current returns the record of a running attachment, or engine.ErrNotAttached.
func (m *Manager) Current(id string) (record.Record, error) {
	rec, err := m.store.Read(id)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && rec.Stopped()) {
		return record.Record{}, fmt.Errorf("%w to %s", engine.ErrNotAttached, id)
	}
	return rec, err
}
