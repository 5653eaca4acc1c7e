package portable

import (
	"math"
	"runtime"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/internal/page"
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

func (a *attachment) Round(chores engine.Chores) (due engine.Due, err error) {
	if a.escort.wanted() {
		defer a.escort.takePlace()()
	}
	if due, err = a.doChores(chores); engine.IsFault(err) {
		err = a.eject(err)
	}
	return due, err
}

func (a *attachment) doChores(chores engine.Chores) (due engine.Due, err error) {
	if chores.Review {
		a.review = &review{ages: chores.Ages}
	}
	if chores.Examine {
		a.checkOversize()
	}
	due, err = a.pacedRound()
	if err == nil && chores.Examine {
		err = a.examine()
	}
	if err != nil || !a.escort.wanted() || due.Reload || due.Reviewed > 0 {
		return due, err
	} else if !chores.Stay {
		due.After = 0
		return due, nil
	}
	return a.runEscort()
}

// pacedRound does a round now, unless the cgroup's CPU quota is used up.
func (a *attachment) pacedRound() (due engine.Due, err error) {
	if quota := a.owner.Quota; quota.Allows() {
		quota.Charge(func() { due, err = a.round() })
	} else {
		due.After = quota.Pause()
	}
	return due, err
}

// round is all the work for one wake-up.
func (a *attachment) round() (due engine.Due, err error) {
	if err := a.policy.update(); err != nil {
		return due, err
	}
	// The reading comes second, so that it has all of the flow. What is inserted later comes out of the credit.
	flow := a.traffic.flow()
	memory, err := a.gauge.Read()
	if err != nil {
		return due, err
	}
	resynced, err := a.continueResync(memory)
	if err != nil {
		return due, err
	}
	a.engine.lostEvents.Add(a.traffic.newlyLost())
	if flow.Tracked = a.channel.Counters().TrackedPages; a.resync != nil { // The rest will be tracked soon, and is not the kernel's to evict.
		flow.Tracked = max(flow.Tracked, a.resync.cached)
	}
	freed, err := a.keepRoom(memory, flow)
	if err != nil {
		return due, err
	}
	a.yields.Store(a.headroom.Yields())
	capCredit, again, err := a.keepCap(flow)
	if err != nil {
		return due, err
	}
	large := flow.ReadAhead >= page.Count(headroom.LargeReadAhead)
	if flow.Inserted > 0 && (large && a.state.Tracks || (a.headroom.Streaming || a.headroom.Wary) && a.escort.wanted()) {
		a.owner.Hurry()
	}
	// After the eviction, so that the next finds the latest faults to be the latest uses.
	if err := a.sweepMappings(flow); err != nil {
		return due, err
	}
	tryAgain, err := a.curbReadAhead(flow.At)
	if err != nil {
		return due, err
	}
	// An earlier agent may have ended in the middle of a trim.
	if a.channel.TrimRequested() || resynced && a.state.Admits {
		a.channel.ClearTrimRequest()
		if _, err := a.evict(driver.Trim, a.channel.Counters().TrackedPages); err != nil {
			return due, err
		}
		if a.channel.TrimRequested() {
			again = min(again, trimRetry)
		}
	}
	if due.Reviewed, err = a.continueReview(); err != nil {
		return due, err
	}
	due.After, due.Behind, due.Reload = min(again, tryAgain), a.resync != nil || a.review != nil || a.outOfSync.Load(), a.needsOtherTables(memory)

	counters, misses := a.channel.Counters(), a.traffic.seen.Misses
	// A new cgroup gets an early look, so that an escort is there before the limit is reached.
	credit := min(a.headroom.Credit(freed), int64(max(misses, page.Count(headroom.LargeReadAhead))))
	if a.spec.Controls.Rules.Has(controls.Drop) {
		credit = min(credit, int64(page.Count(dropCredit)))
	}
	if a.policy == nil && a.attention() == engine.Resting { // A round would have nothing to do.
		credit = math.MaxInt32
	}
	a.channel.Sleep(min(credit-int64(counters.Misses-misses), capCredit), a.escort.bell.Load() != nil)
	if a.monitor == nil || a.monitor.Due(eventsOf(counters)) {
		err = a.examine()
	}
	return due, err
}

// keepRoom evicts what keeps the cgroup short of its memory limit, and returns how many pages that was.
func (a *attachment) keepRoom(memory cgroup.Reading, f headroom.Flow) (uint64, error) {
	if a.state.Passive {
		a.headroom.StandAside(memory, f)
		a.setCapacity(memory, f.Tracked+memory.Room)
		return 0, nil
	}
	// Pages under drop that wait for the disk prove that not all is meant to fit.
	f.Guarded = a.spec.Controls.Rules.Has(controls.Keep) || a.spec.Controls.Rules.Has(controls.Drop) && a.channel.TrimRequested()
	wanted, err := a.headroom.Wanted(memory, f, lookout{a.route, a.gauge})
	if err != nil {
		return 0, err
	}
	if a.setCapacity(memory, page.Less(f.Tracked+a.headroom.Room, a.headroom.Free)); a.headroom.Hurried {
		a.escort.call()
	}
	return a.evict(driver.Evict, wanted)
}

// setCapacity tells the policy how many pages its cache can hold.
func (a *attachment) setCapacity(memory cgroup.Reading, expected uint64) {
	capped := a.spec.Controls.Cap.IsSet() && a.cap.limit != 0
	if capped {
		expected = min(expected, a.cap.limit)
	}
	switch {
	case !a.state.CarriesOn: // It may use the figure as an index into its tables.
		expected = min(expected, a.state.TablePages)
	case !a.headroom.Bounded(memory) && !capped:
		expected = max(a.state.TablePages, page.Count(unlimitedCapacity))
	default:
		expected = min(expected, a.mostPages())
	}
	a.channel.SetCapacity(expected)
}

// evict drops up to the wanted pages of the policy's victims, and returns how many left the cache.
func (a *attachment) evict(op driver.Operation, wanted uint64) (uint64, error) {
	p, freed, tries := a.policy, uint64(0), maxFruitlessTries
	if op == driver.Trim { // It would only name the same dirty pages again.
		tries = 1
	}
	most := pagecache.MaxVictims
	if op == driver.Evict && !a.headroom.Streaming {
		most = page.Count(randomProposalPerCPU * uint64(runtime.NumCPU()))
	}
	for least := min(page.Count(minProposal), a.headroom.Batch); freed < wanted && tries > 0; {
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
			tries, least = tries-1, page.Count(minProposal)
		}
	}
	return freed, nil
}

// dropVictims returns how many of their pages left the cache.
func (a *attachment) dropVictims() (uint64, error) {
	if err := a.route.Drop(a.atDisk); err != nil {
		return 0, err
	}
	before := a.channel.Counters().Evictions
	err := a.policy.update()
	return a.channel.Counters().Evictions - before, err
}
