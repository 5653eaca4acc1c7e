package agent

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/engine/portable/channel"
	"github.com/cachebpf/cachebpf/policies"
)

const (
	programName = "cachebpf_run"
	// initPassive is the result of runInit when the policy leaves eviction to the kernel.
	initPassive = 1
)

// operation is enum cachebpf_operation.
type operation uint32

const (
	runInit operation = iota
	runUpdate
	runEvict
	runTrim
	runAudit
	operations
)

// policy is a loaded policy. Only one goroutine may use it at a time.
type policy struct {
	program    *ebpf.Program
	channelMap *ebpf.Map
	*channel.Channel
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
	spec, err := compiled.Spec(bpf.Portable, record.Params, record.TablePages)
	if err != nil {
		return nil, err
	}
	delete(spec.Programs, "cachebpf_simulate")
	delete(spec.Maps, "cachebpf_replay")
	if m := spec.Maps[channel.MapName]; m != nil {
		// Linux 6.1 takes it for another kind of map than the tracer's if only one of them has types.
		m.Key, m.Value = nil, nil
	}
	objects, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, fmt.Errorf("load policy %s: %w", record.Policy, err)
	}
	defer objects.Close()
	if objects.Programs[programName] == nil {
		return nil, fmt.Errorf("policy %s has no %s; rebuild it with `cachebpf build`", record.Policy, programName)
	}
	if err := errors.Join(dir.PinMaps(objects.Maps), objects.Programs[programName].Pin(dir.Path(programName))); err != nil {
		return nil, err
	}

	p, err := openPolicy(dir)
	if err != nil {
		return nil, err
	}
	p.Capacity.Store(record.TablePages)
	result, err := p.run(runInit, 0)
	if err == nil && result < 0 {
		err = fmt.Errorf("policy %s refused to start: its policy_init failed", record.Policy)
	}
	if err == nil {
		record.Passive = result == initPassive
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
	if p.program, err = ebpf.LoadPinnedProgram(dir.Path(programName), nil); err == nil {
		if p.channelMap, err = ebpf.LoadPinnedMap(dir.MapPath(channel.MapName), nil); err == nil {
			p.Channel, err = channel.Open(p.channelMap)
		}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the pinned policy: %w", err), p.program.Close(), p.channelMap.Close())
	}
	return p, nil
}

func (p *policy) close() error {
	return errors.Join(p.Close(), p.channelMap.Close(), p.program.Close())
}

func (p *policy) run(op operation, pages uint32) (int32, error) {
	result, err := p.program.Run(&ebpf.RunOptions{Context: []uint32{uint32(op), pages}})
	if err != nil {
		return 0, fmt.Errorf("run the policy: %w", err)
	}
	return int32(result), nil
}

// update shows the policy the events that are queued now, and gives it back
// the victims that are still cached.
func (p *policy) update() error {
	for head := p.Head.Load(); ; {
		tail, start := p.Tail.Load(), time.Now()
		if _, err := p.run(runUpdate, 0); err != nil {
			return err
		}
		consumed := p.Tail.Load() - tail
		err := p.watchdog.judgeRun(p.Channel, runUpdate, time.Since(start), consumed)
		// Nothing is consumed while a probe is half way through writing the next event.
		if err != nil || consumed == 0 || tail+consumed >= head {
			return err
		}
	}
}

// propose has the policy name victims, for runEvict or runTrim.
func (p *policy) propose(op operation, pages uint64) ([]channel.Victim, error) {
	start := time.Now()
	if _, err := p.run(op, uint32(min(pages, channel.MaxVictims))); err != nil {
		return nil, err
	}
	victims := p.Victims()
	err := p.watchdog.judgeRun(p.Channel, op, time.Since(start), uint64(len(victims)))
	if err == nil && op == runEvict {
		err = p.watchdog.judgeProposals(len(victims), p.TrackedPages.Load(), p.HeldPages.Load())
	}
	return victims, err
}

// inherit carries over what must outlast a change of table size: the counters and the marked threads.
func (p *policy) inherit(old *policy, dir, oldDir pins.Dir) error {
	counters := old.Counters()
	p.Hits.Add(counters.Hits)
	p.Misses.Add(counters.Misses)
	p.Evictions.Add(counters.Evictions)
	p.FallbackEvictions.Add(counters.FallbackEvictions)

	tids, err := oldDir.MarkedThreads()
	if err != nil {
		return err
	}
	return dir.MarkThreads(tids, true)
}
