package agent

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// initPassive is the result of driver.Init when the policy leaves eviction to the kernel.
const initPassive = 1

// policy is a loaded policy. Only one goroutine may use it at a time.
type policy struct {
	program *ebpf.Program
	*pagecache.Channel
	watchdog watchdog
}

// loading bounds the loads in progress, and so the memory that a burst of starts takes.
var loading = make(chan struct{}, 4)

// loadPolicy loads and initialises the record's policy, and pins all of it in dir.
func loadPolicy(record *portable.Record, dir pins.Dir) (*policy, error) {
	loading <- struct{}{}
	defer func() { <-loading }()
	compiled, err := policies.Lookup(record.Policy)
	if err != nil {
		return nil, err
	}
	if record.Digest != "" && record.Digest != compiled.Digest() {
		return nil, fmt.Errorf("the file of policy %s has been replaced since it was chosen; attach it again", record.Policy)
	}
	spec, err := compiled.Spec(bpf.Portable, record.Params, record.TablePages)
	if err != nil {
		return nil, err
	}
	delete(spec.Programs, driver.SimulateProgram)
	delete(spec.Maps, driver.ReplayMap)
	if m := spec.Maps[driver.ChannelMap]; m != nil {
		pagecache.PrepareChannel(m)
	}
	objects, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, fmt.Errorf("load policy %s: %w", record.Policy, err)
	}
	defer objects.Close()
	if objects.Programs[driver.RunProgram] == nil {
		return nil, fmt.Errorf("policy %s has no %s; rebuild it with `cachebpf build`", record.Policy, driver.RunProgram)
	}
	if err := errors.Join(dir.PinMaps(objects.Maps), objects.Programs[driver.RunProgram].Pin(dir.Path(driver.RunProgram))); err != nil {
		return nil, err
	}

	p, err := openPolicy(dir)
	if err != nil {
		return nil, err
	}
	p.SetCapacity(record.TablePages)
	result, err := p.run(driver.Init, 0)
	if err == nil && result < 0 {
		err = fmt.Errorf("policy %s refused to start: its policy_init failed", record.Policy)
	}
	if err == nil {
		record.Passive, record.Admits = result == initPassive, new(compiled.Admits())
		err = record.Pin(dir)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

// openPolicy opens the policy that is pinned in dir.
func openPolicy(dir pins.Dir) (_ *policy, err error) {
	p := &policy{}
	if p.program, err = ebpf.LoadPinnedProgram(dir.Path(driver.RunProgram), nil); err == nil {
		p.Channel, err = portable.OpenChannel(dir)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the pinned policy: %w", err), p.program.Close())
	}
	return p, nil
}

func (p *policy) close() error {
	return errors.Join(p.Close(), p.program.Close())
}

func (p *policy) run(op driver.Operation, pages uint32) (int32, error) {
	result, err := p.program.Run(&ebpf.RunOptions{Context: driver.Request{Operation: op, Pages: pages}})
	if err != nil {
		return 0, fmt.Errorf("run the policy: %w", err)
	}
	return int32(result), nil
}

// update shows the policy the events that are queued now, and gives it back
// the victims that are still cached.
func (p *policy) update() error {
	for queued, before := p.Progress(); ; {
		start := time.Now()
		if _, err := p.run(driver.Update, 0); err != nil {
			return err
		}
		_, consumed := p.Progress()
		err := p.watchdog.judgeRun(p.Channel, driver.Update, time.Since(start), consumed-before)
		// Nothing is consumed while a probe is half way through writing the next event.
		if err != nil || consumed == before || consumed >= queued {
			return err
		}
		before = consumed
	}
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

// inherit carries over what must outlast a change of table size: the counters and the marked threads.
func (p *policy) inherit(old *policy, dir, oldDir pins.Dir) error {
	p.Inherit(old.Counters())
	tids, err := oldDir.MarkedThreads()
	if err != nil {
		return err
	}
	return dir.MarkThreads(tids, true)
}
