package attach

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/dirlock"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// Attach puts a wish in force on target, and returns the attachment's id. It
// replaces the target's policy, if any; on failure that one stays.
func (m *Manager) Attach(target Target, wish Wish) (id string, err error) {
	cfg, err := config.Load(m.configPath)
	if err != nil {
		return "", err
	}
	rec, err := newRecord(target)
	if err != nil {
		return "", err
	}
	slot, err := m.store.lock(rec.ID, true)
	if err != nil {
		return "", explainFull(err)
	}
	defer slot.unlock()
	if err := m.settle(slot); err != nil {
		return "", err
	}
	old, err := m.store.read(rec.ID)
	isFirst := errors.Is(err, fs.ErrNotExist)
	if err != nil && !isFirst {
		return "", err
	}
	wish = wish.over(old)
	policy, err := wish.Check(cfg)
	if err != nil {
		return "", err
	}
	rec.Policy, rec.Params, rec.Controls, rec.Declared = policy.Name, wish.Params, wish.Controls, wish.Declared
	rec.MaxPages = cfg.Limits.MaxTrackedBytes / uint64(os.Getpagesize())
	if isFirst {
		return rec.ID, m.attachFirst(slot, rec, policy, cfg)
	}
	return rec.ID, m.replace(slot, old, rec, policy, cfg.Limits)
}

func newRecord(target Target) (record, error) {
	if !utf8.ValidString(target.Cgroup) { // JSON would store another path.
		return record{}, fmt.Errorf("the cgroup's name, %q, is not UTF-8; rename it", target.Cgroup)
	}
	if err := cgroup.CheckMemory(target.Cgroup); err != nil {
		return record{}, err
	}
	cgroupID, err := cgroup.ID(target.Cgroup)
	if err != nil {
		return record{}, err
	}
	id := target.Container
	if id == "" {
		id = fmt.Sprint(bareCgroupPrefix, cgroupID)
	}
	return record{Version: recordVersion, ID: id, Target: target, CgroupID: cgroupID, AttachedAt: time.Now().UTC()}, nil
}

func (m *Manager) attachFirst(slot *slot, rec record, policy *bpf.Policy, cfg config.Config) error {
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
	if err = m.load(rec, policy, cfg.Limits); err == nil {
		err = slot.commit()
	}
	if err != nil {
		_ = m.free(slot) // What this leaves, the next sweep collects.
	}
	return err
}

// admit writes the intent for a new attachment, if the others leave room for it.
func (m *Manager) admit(slot *slot, rec record, limits config.Limits) error {
	all, err := dirlock.Lock(string(m.store), true)
	if err != nil {
		return err
	}
	defer all.Close()
	ids, err := m.store.ids()
	if err != nil {
		return err
	}
	count := 0
	for _, id := range ids {
		// The intent comes first, as it may turn into the record meanwhile.
		other, err := m.store.readIntent(id)
		if err != nil {
			other, err = m.store.read(id)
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
	return slot.writeIntent(rec)
}

// replace keeps the engine, since only within one is the change atomic.
func (m *Manager) replace(slot *slot, old, rec record, policy *bpf.Policy, limits config.Limits) error {
	if old.CgroupID != rec.CgroupID {
		return fmt.Errorf("another running container has the id %s, in %s; give this one another id", old.ID, old.Cgroup)
	}
	rec.Engine, rec.EngineReason = old.Engine, old.EngineReason
	if err := slot.writeIntent(rec); err != nil {
		return explainFull(err)
	}
	err := m.load(rec, policy, limits)
	if err != nil && !errors.Is(err, engine.ErrUnsettled) {
		return errors.Join(fmt.Errorf("%w; %s stays in force", err, old.Policy), slot.remove(intentFile))
	}
	if err == nil {
		if err = slot.commit(); err == nil {
			return nil
		}
	}
	if undoErr := m.settle(slot); undoErr != nil {
		return fmt.Errorf("%w; %w", err, undoErr)
	}
	return fmt.Errorf("%w; %s has been attached again, without its history", err, old.Policy)
}

func (m *Manager) load(rec record, policy *bpf.Policy, limits config.Limits) error {
	e, err := m.engineOf(rec)
	if err != nil {
		return err
	}
	req := engine.Request{
		ID: rec.ID, Cgroup: rec.Cgroup, Policy: policy, Params: rec.Params, MaxPages: rec.MaxPages, MaxMemory: limits.MaxMemoryBytes,
		Controls: rec.Controls, InContainer: rec.Container != "",
	}
	if err := e.Attach(req); err != nil {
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
	rec, err := m.current(id)
	if err != nil {
		return err
	}
	e, err := m.engineOf(rec)
	if err != nil {
		return err
	}
	return e.MarkThreads(id, tids, marked)
}

// current returns the record of a running attachment, or engine.ErrNotAttached.
func (m *Manager) current(id string) (record, error) {
	rec, err := m.store.read(id)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && rec.stopped()) {
		return record{}, fmt.Errorf("%w to %s", engine.ErrNotAttached, id)
	}
	return rec, err
}
