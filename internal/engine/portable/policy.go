package portable

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// eventsPerRun keeps a run short, since most kernels cannot preempt one for a reader that has woken up.
const eventsPerRun = 64

// policy is one that is loaded. Only one goroutine may use it at a time.
type policy struct {
	program  *ebpf.Program
	queue    *ebpf.Map
	channel  *pagecache.Channel
	watchdog watchdog
	// compiled is nil if an earlier agent loaded it.
	compiled *bpf.Policy
	// folios is how many it tracked at the last update.
	folios uint64
}

// openPolicy opens the one that is pinned in dir.
func openPolicy(dir pins.Dir, channel *pagecache.Channel) (_ *policy, err error) {
	p := &policy{channel: channel}
	if p.program, err = ebpf.LoadPinnedProgram(dir.Path(driver.RunProgram), nil); err == nil {
		p.queue, err = ebpf.LoadPinnedMap(dir.MapPath(driver.QueueMap), nil)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the pinned policy: %w", err), p.close())
	}
	return p, nil
}

// close takes nil too.
func (p *policy) close() error {
	if p == nil {
		return nil
	}
	return errors.Join(p.program.Close(), p.queue.Close())
}

func (p *policy) run(op driver.Operation, pages uint32) (int32, error) {
	result, err := pagecache.RunWith(p.program, &driver.Request{Operation: op, Pages: pages})
	if err != nil {
		return 0, fmt.Errorf("run the policy: %w", err)
	}
	return int32(result), nil
}

// update shows the policy the events that are queued now, and gives it back
// the victims that are still cached. It takes nil too.
func (p *policy) update() error {
	if p == nil {
		return nil
	}
	queued, consumed := p.channel.Progress()
	for page.Less(queued, consumed) > eventsPerRun {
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
	_, before := p.channel.Progress()
	start := time.Now()
	folios, err := p.run(driver.Update, most)
	if err != nil {
		return 0, err
	}
	p.folios = uint64(folios)
	_, after := p.channel.Progress()
	return after - before, p.watchdog.judgeRun(p.channel, driver.Update, time.Since(start), after-before)
}

// propose has the policy name victims, for driver.Evict or driver.Trim, and counts them.
func (p *policy) propose(op driver.Operation, pages uint64) (int, error) {
	start := time.Now()
	if _, err := p.run(op, uint32(min(pages, pagecache.MaxVictims))); err != nil {
		return 0, err
	}
	victims := p.channel.Victims()
	err := p.watchdog.judgeRun(p.channel, op, time.Since(start), uint64(victims))
	if counters := p.channel.Counters(); err == nil && op == driver.Evict {
		err = p.watchdog.judgeProposals(victims, counters.TrackedPages, counters.HeldPages)
	}
	return victims, err
}
