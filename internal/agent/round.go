package agent

import (
	"runtime"
	"time"

	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// maxFruitlessTries ends a round whose victims all stay. The kernel makes up for it.
	maxFruitlessTries = 4
	// minProposal, in bytes, gets a try past a few busy folios.
	minProposal = 128 << 10
	// randomProposalPerCPU bounds a try for a cgroup that reads at random. Its runs keep
	// a CPU from the readers, and the fewer there are, the more that shows in their latency.
	randomProposalPerCPU = 192 << 10
	// trimRetry is the wait for pages that a policy does not want to be written back.
	trimRetry = time.Second
	// dropCredit is the bytes that may be inserted between two rounds under the rule drop.
	dropCredit = 2 << 20
	// unlimitedCapacity is the least that a policy is told its cache can hold where there is no limit, in bytes.
	unlimitedCapacity = 64 << 20
)

// round is all the work for one wake-up. An error ejects the policy.
func (a *attachment) round() error {
	if err := a.policy.update(); err != nil {
		return err
	}
	// What is inserted from here on is not in the reading, and comes out of the credit.
	misses := a.policy.Counters().Misses
	memory, err := a.route.gauge.read()
	if err != nil {
		return err
	}
	a.growTables(memory)
	p := a.policy
	resyncs := a.outOfSync.Swap(false) || p.lostTooMuch()
	if resyncs {
		if err := a.resync(memory); err != nil {
			return err
		}
		a.growTables(memory)
	}
	a.host.lostEvents.Add(p.newlyLost())
	f := p.flow()
	p.SetCapacity(a.capacity(memory, less(f.tracked+memory.room, a.keeper.headroom.low)))

	freed, err := a.keepRoom(memory, f)
	if err != nil {
		return err
	}
	capCredit, again, err := a.keepCap(f)
	if err != nil {
		return err
	}
	// After the eviction, so that the next finds the latest faults to be the latest uses.
	if err := a.sweepMappings(memory, f); err != nil {
		return err
	}
	// An earlier agent may have ended in the middle of a trim.
	if p.TrimRequested() || resyncs && *a.record.Admits {
		p.ClearTrimRequest()
		if _, err := a.evict(driver.Trim, p.Counters().TrackedPages); err != nil {
			return err
		}
		if p.TrimRequested() {
			again = min(again, trimRetry)
		}
	}
	if again < checkupInterval {
		a.alarm.Reset(again)
	}

	counters := p.Counters()
	// A new cgroup gets an early look, so that an escort is there before the limit is reached.
	credit := min(a.keeper.headroom.credit(memory.room+freed), int64(max(misses, pages(largeReadAhead))))
	if a.controls.Rules.Has(controls.Drop) {
		credit = min(credit, int64(pages(dropCredit)))
	}
	p.Sleep(min(credit-int64(counters.Misses-misses), capCredit), a.route.escort.listening)
	if a.monitor == nil || a.monitor.Due(eventsOf(counters)) {
		a.examine()
	}
	return nil
}

// keepRoom evicts what keeps the cgroup short of its memory limit, and returns how many pages that was.
func (a *attachment) keepRoom(memory reading, f flow) (uint64, error) {
	if a.record.Passive {
		return 0, nil
	}
	// Pages under drop that wait for the disk prove that not all is meant to fit.
	f.guarded = a.controls.Rules.Has(controls.Keep) || a.controls.Rules.Has(controls.Drop) && a.policy.TrimRequested()
	wanted, err := a.keeper.wanted(memory, f, a.route)
	if err != nil {
		return 0, err
	}
	if a.keeper.hurried {
		a.callEscort()
	}
	return a.evict(driver.Evict, wanted)
}

// capacity bounds the pages that the policy is told its cache can hold.
func (a *attachment) capacity(memory reading, expected uint64) uint64 {
	capped := a.controls.Cap.IsSet() && a.cap.limit != 0
	if capped {
		expected = min(expected, a.cap.limit)
	}
	switch {
	case !a.record.CarriesOn: // It may use the figure as an index into its tables.
		return min(expected, a.record.TablePages)
	case !memory.limited() && !capped:
		return max(a.record.TablePages, pages(unlimitedCapacity))
	}
	return min(expected, a.policy.mostPages)
}

// evict drops up to the wanted pages of the policy's victims, and returns how many left the cache.
func (a *attachment) evict(op driver.Operation, wanted uint64) (uint64, error) {
	p, freed, tries := a.policy, uint64(0), maxFruitlessTries
	if op == driver.Trim { // It would only name the same dirty pages again.
		tries = 1
	}
	most := pagecache.MaxVictims
	if op == driver.Evict && !a.keeper.headroom.streaming {
		most = pages(randomProposalPerCPU * uint64(runtime.NumCPU()))
	}
	for least := min(pages(minProposal), a.keeper.headroom.batch); freed < wanted && tries > 0; {
		victims, err := p.propose(op, max(min(wanted-freed, most), least))
		if err != nil || victims == 0 {
			return freed, err
		}
		dropped, err := a.dropVictims()
		if err != nil {
			return freed, err
		}
		if dropped > 0 {
			freed += dropped
		} else {
			tries, least = tries-1, pages(minProposal)
		}
	}
	return freed, nil
}

// dropVictims returns how many of their pages left the cache.
func (a *attachment) dropVictims() (uint64, error) {
	p := a.policy
	if err := a.route.Drop(a.unlessClosed); err != nil {
		return 0, err
	}
	before := p.Counters().Evictions
	err := p.update()
	return p.Counters().Evictions - before, err
}

// unlessClosed runs a step that may hang, and reports whether the attachment was closed meanwhile.
func (a *attachment) unlessClosed(step func()) (closed bool) {
	a.atDisk(step)
	return a.isClosed()
}

// resync has the policy forget the folios that are gone, and learn of those that it missed.
func (a *attachment) resync(memory reading) error {
	p, r := a.policy, a.route
	for first := int32(0); p.Counters().TrackedPages > 0; {
		next, err := p.run(driver.Audit, uint32(first))
		if err == nil {
			err = r.Check()
		}
		if err == nil {
			err = p.update()
		}
		if err != nil {
			return err
		}
		if first = next; first == 0 {
			break
		}
	}
	p.SetCapacity(a.capacity(memory, memory.used+memory.room))
	a.keeper.forgetCensus()
	return r.Adopt(memory.used+pagecache.MaxVictims, p.update)
}
