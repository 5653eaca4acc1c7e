package agent

import (
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// maxFruitlessTries ends a round whose victims all stay. The kernel makes up for it.
	maxFruitlessTries = 4
	// minProposal, in bytes, gets a try past a few busy folios.
	minProposal = 128 << 10
	// trimRetry is the wait for pages that a policy does not want to be written back.
	trimRetry = time.Second
	// minUnlimitedBytes is the least that tables are made for where there is no limit.
	minUnlimitedBytes = 64 << 20
)

// tablePages is the cache size to make tables for. Without a limit they only
// serve the counters, and grow with the cache.
func tablePages(spec portable.Spec, limitBytes, cachedBytes uint64) uint64 {
	if limitBytes == cgroup.Unlimited {
		limitBytes = max(2*cachedBytes, minUnlimitedBytes)
	}
	return engine.TablePages(limitBytes, spec.MaxPages)
}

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
	if a.outOfSync.Swap(false) || a.keeper.lostTooMuch(p) {
		if err := a.resync(memory); err != nil {
			return err
		}
	}
	p.SetCapacity(min(less(p.Counters().TrackedPages+memory.room, a.keeper.headroom.low), a.record.TablePages))

	var freed uint64
	if !a.record.Passive {
		wanted, err := a.keeper.wanted(p, a.route, memory)
		if err != nil {
			return err
		}
		if a.keeper.hurried {
			a.callEscort()
		}
		if freed, err = a.evict(driver.Evict, wanted); err != nil {
			return err
		}
	}
	if p.TrimRequested() {
		p.ClearTrimRequest()
		if _, err := a.evict(driver.Trim, p.Counters().TrackedPages); err != nil {
			return err
		}
		if p.TrimRequested() {
			a.keeper.wakeIn(trimRetry, a.wake)
		}
	}

	counters := p.Counters()
	// A new cgroup gets an early look, so that an escort is there before the limit is reached.
	credit := min(a.keeper.headroom.credit(memory.room+freed), int64(max(misses, pages(largeReadAhead))))
	p.Sleep(credit-int64(counters.Misses-misses), a.route.escort.listening)
	if a.monitor == nil || a.monitor.Due(eventsOf(counters)) {
		a.examine()
	}
	return nil
}

// evict drops up to the wanted pages of the policy's victims, and returns how many left the cache.
func (a *attachment) evict(op driver.Operation, wanted uint64) (uint64, error) {
	p, freed := a.policy, uint64(0)
	for fruitless := 0; freed < wanted && fruitless < maxFruitlessTries; {
		victims, err := p.propose(op, max(wanted-freed, pages(minProposal)))
		if err != nil || victims == 0 {
			return freed, err
		}
		if err := a.route.Drop(); err != nil {
			return freed, err
		}

		before := p.Counters().Evictions
		if err := p.update(); err != nil {
			return freed, err
		}
		if dropped := p.Counters().Evictions - before; dropped > 0 {
			freed += dropped
		} else {
			fruitless++
		}
	}
	return freed, nil
}

// growTables loads the policy anew when the cache can outgrow its tables. The
// policy loses its history, so tables are never made smaller.
func (a *attachment) growTables(memory reading) {
	limit, tracked := uint64(cgroup.Unlimited), a.policy.Counters().TrackedPages
	if memory.limited() {
		limit = memory.limit * pageSize
	} else if tracked < a.record.TablePages {
		return
	}
	if memory.limit <= a.record.TablePages || memory.limit == a.keeper.cannotGrowFor {
		return
	}
	record := a.record
	if record.TablePages = tablePages(record.Spec, limit, tracked*pageSize); record.TablePages <= a.record.TablePages {
		a.keeper.cannotGrowFor = memory.limit
	} else if err := a.load(record, true); err != nil {
		a.keeper.cannotGrowFor = memory.limit
		logrus.WithError(err).WithField("id", a.id).Warn("cannot enlarge the policy's tables; the kernel's policy has the rest of the cache")
	}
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
	p.SetCapacity(min(memory.used+memory.room, a.record.TablePages))
	return r.Adopt(memory.used+pagecache.MaxVictims, p.update)
}
