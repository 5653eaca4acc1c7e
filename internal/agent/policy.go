package agent

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// eventsPerRun keeps a run short, since most kernels cannot preempt one for a reader that has woken up.
const eventsPerRun = 64

// policy is a loaded policy. Only one goroutine may use it at a time.
type policy struct {
	program *ebpf.Program
	*pagecache.Channel
	watchdog watchdog
	// bytes is its kernel memory, and mostPages the largest cache that it may have tables for.
	bytes, mostPages uint64
	// compiled is nil if an earlier agent loaded it.
	compiled *bpf.Policy
	// folios is how many it tracked at the last update. The drivers of earlier releases do not say.
	folios uint64
	// seen has the counters of the last round, but those of lost changes from the last resync.
	seen pagecache.Counters
	// lostBefore is how many events had been lost when newlyLost was last called.
	lostBefore uint64
}

// openPolicy opens the policy that is pinned in dir.
func openPolicy(dir pins.Dir, record portable.Record) (_ *policy, err error) {
	p := &policy{mostPages: engine.TablePages(cgroup.Unlimited, record.MaxPages)}
	if p.bytes, err = dir.MemoryBytes(); err == nil {
		p.program, err = ebpf.LoadPinnedProgram(dir.Path(driver.RunProgram), nil)
	}
	if err == nil {
		p.Channel, err = portable.OpenChannel(dir)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the pinned policy: %w", err), p.program.Close())
	}
	p.seen = p.Counters()
	p.newlyLost() // Earlier losses have been counted.
	return p, nil
}

func (p *policy) close() error {
	return errors.Join(p.Close(), p.program.Close())
}

func (p *policy) run(op driver.Operation, pages uint32) (int32, error) {
	result, err := pagecache.RunWith(p.program, &driver.Request{Operation: op, Pages: pages})
	if err != nil {
		return 0, fmt.Errorf("run the policy: %w", err)
	}
	return int32(result), nil
}

// update shows the policy the events that are queued now, and gives it back
// the victims that are still cached.
func (p *policy) update() error {
	queued, consumed := p.Progress()
	// The driver of an earlier release takes all that is queued, whatever it is asked.
	for less(queued, consumed) > eventsPerRun {
		taken, err := p.consume(eventsPerRun)
		if err != nil {
			return err
		} else if consumed += taken; taken == 0 {
			break
		}
	}
	for {
		taken, err := p.consume(0)
		if consumed += taken; err != nil || taken == 0 || consumed >= queued {
			return err
		}
	}
}

// consume is one run of driver.Update. It takes no event while a probe is half way through writing the next.
func (p *policy) consume(most uint32) (events uint64, err error) {
	_, before := p.Progress()
	start := time.Now()
	folios, err := p.run(driver.Update, most)
	if err != nil {
		return 0, err
	}
	p.folios = uint64(folios)
	_, after := p.Progress()
	return after - before, p.watchdog.judgeRun(p.Channel, driver.Update, time.Since(start), after-before)
}

// propose has the policy name victims, for driver.Evict or driver.Trim, and counts them.
func (p *policy) propose(op driver.Operation, pages uint64) (int, error) {
	start := time.Now()
	if _, err := p.run(op, uint32(min(pages, pagecache.MaxVictims))); err != nil {
		return 0, err
	}
	victims := p.Victims()
	err := p.watchdog.judgeRun(p.Channel, op, time.Since(start), uint64(victims))
	if counters := p.Counters(); err == nil && op == driver.Evict {
		err = p.watchdog.judgeProposals(victims, counters.TrackedPages, counters.HeldPages)
	}
	return victims, err
}

// flow returns what has happened since it was last called.
func (p *policy) flow() flow {
	c := p.Counters()
	f := flow{at: time.Now(), inserted: c.Misses - p.seen.Misses, reclaimed: c.FallbackEvictions - p.seen.FallbackEvictions, tracked: c.TrackedPages}
	p.seen.Misses, p.seen.FallbackEvictions = c.Misses, c.FallbackEvictions
	// A large read-ahead is forgotten once eight times as much has been read without one.
	f.readAhead = p.ReadAhead(f.inserted / 8)
	return f
}

// newlyLost counts the events that have found the queue full since it was last called.
func (p *policy) newlyLost() uint64 {
	c, before := p.Counters(), p.lostBefore
	p.lostBefore = c.LostChanges + c.LostUses
	return less(p.lostBefore, before)
}

// lostTooMuch reports whether the events that overflowed the queue are worth a walk of the whole cache.
func (p *policy) lostTooMuch() bool {
	c := p.Counters()
	if c.LostChanges-p.seen.LostChanges <= c.TrackedPages/32 {
		return false
	}
	p.seen.LostChanges = c.LostChanges
	return true
}

// inherit carries over what must outlast a restart with other tables: the counters and the marked threads.
func (p *policy) inherit(old *policy, id string, dir pins.Dir) error {
	p.Inherit(old.Counters())
	p.seen = p.Counters()
	p.newlyLost() // Earlier losses have been counted.
	oldDir, err := portable.Store.Dir(id)
	if err != nil {
		return err
	}
	tids, err := oldDir.MarkedThreads()
	if err != nil {
		return err
	}
	return dir.MarkThreads(tids, true)
}
