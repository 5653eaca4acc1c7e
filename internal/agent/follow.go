package agent

import (
	"errors"
	"io/fs"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/policies"
)

// startWatch samples the attachment's pages, in place of any earlier watch. If that
// fails, the policy runs all the same, and its estimate has the warning.
func (a *attachment) startWatch() {
	dir, err := portable.Store.Dir(a.id)
	if err = errors.Join(err, a.stopWatch()); err == nil {
		err = a.watchIn(dir)
	}
	if err != nil {
		a.log().WithError(err).Warn("cannot sample the pages")
		_ = dir.WriteJSON(pins.Estimate, engine.Estimate{Warning: "its pages are not being sampled: " + err.Error()}) // The log has it.
	}
}

func (a *attachment) watchIn(dir pins.Dir) error {
	record := a.record
	estimate, err := dir.OpenNote(pins.Estimate)
	if errors.Is(err, fs.ErrNotExist) {
		if err = dir.WriteJSON(pins.Estimate, engine.NewEstimate(record.Mode)); err == nil {
			estimate, err = dir.OpenNote(pins.Estimate)
		}
	}
	// A fixed policy that evicts nothing saves nothing.
	if err != nil || record.Mode == engine.Fixed && record.Passive && !*record.Admits {
		return errors.Join(err, estimate.Close())
	}
	sample, err := a.route.Sample(a.requestResync)
	if err != nil {
		return errors.Join(err, estimate.Close())
	}
	w, err := startWatch(subject{
		id: a.id, cgroup: a.cgroup, policy: record.Policy, mode: record.Mode, following: record.Following, cap: a.controls.Cap,
		follow:   func(policy *bpf.Policy) error { return a.follow(record, policy, estimate) },
		headroom: SteadyHeadroom, quota: &a.quota, sample: sample, estimate: estimate,
	}, a.host.budget)
	a.watch.Store(w)
	return err
}

func (a *attachment) stopWatch() error {
	if w := a.watch.Swap(nil); w != nil {
		return w.stop()
	}
	return nil
}

// shareEstimate passes the estimate on to the attachment's next pins.
func (a *attachment) shareEstimate(next pins.Dir) error {
	present, err := portable.Store.Dir(a.id)
	if err != nil {
		return err
	}
	return present.Share(pins.Estimate, next)
}

// follow puts a policy in force for auto, which is itself the one that stands aside. The
// counters carry on. It does nothing once the attachment has another estimate, or none.
func (a *attachment) follow(first portable.Record, policy *bpf.Policy, estimate pins.Note) error {
	record := portable.Record{Spec: first.Spec, CgroupID: first.CgroupID, Mode: first.Mode}
	if record.Digest = ""; policy.Evicts() {
		record.Following = policy.Name
		if !policies.IsBuiltin(policy.Name) {
			record.Digest = policy.Digest()
		}
	}
	defer a.host.tidySoon()
	present, err := portable.Store.Dir(a.id)
	if err != nil {
		return err
	}
	next, err := a.buildAfresh(record, policy, present)
	defer next.close()
	change := func() error { return a.changeCourse(next, err, estimate) }
	// Nothing is evicted until the next policy has taken the cache over.
	if err == nil && promisesBounds(next.record, next.controls) {
		return urgently(change)
	}
	return change()
}

// changeCourse takes a build with its error, which counts only if the estimate is still the attachment's.
func (a *attachment) changeCourse(next *build, err error, estimate pins.Note) error {
	a.enter()
	defer a.leave()
	defer a.recordMemory()
	if w := a.watch.Load(); w == nil || w.estimate != estimate {
		return engine.ErrNotAttached
	}
	// The counters are taken over as they stand, so they should be up to date.
	if err == nil {
		err = a.policy.update()
	}
	if w := a.warden.Load(); err == nil && w != nil {
		_, err = a.evict(driver.Evict, engine.RoomForSwitch(a.cgroup, w.latest.Load().KeptBytes)/pageSize)
	}
	if err == nil {
		err = a.install(next, a.policy)
	}
	if err != nil {
		return err
	}
	a.keeper, a.monitor = keeper{}, nil
	a.finishRound(a.round())
	return nil
}
