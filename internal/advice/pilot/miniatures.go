package pilot

import (
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// backlogRequests are kept to warm the miniatures, which are loaded only once they are needed.
const backlogRequests = 4 * maxPages

func (p *Pilot) remember(lap lap) {
	if len(p.backlog) > backlogRequests {
		p.backlog = slices.Delete(p.backlog, 0, backlogRequests/4)
	}
	p.backlog = append(p.backlog, lap.requests...)
}

// load makes the miniatures that the lap calls for, and warms them with what came before it.
func (p *Pilot) load(lap lap, memory Memory) error {
	needsRace := p.race == nil && lap.evicted
	needsResized := p.resized == nil && p.mode == engine.Observe && memory.Limited && len(lap.requests) > 0
	if !needsRace && !needsResized {
		return nil
	}
	options, err := p.options()
	// The ledger has taken the lap already, but the miniatures have yet to.
	warmup := p.warmup(slices.Concat(p.backlog, lap.requests))
	warmup = warmup[:len(warmup)-len(lap.requests)]
	if err == nil && needsResized {
		err = p.loadResized(options, warmup, memory)
	}
	if err == nil && needsRace {
		err = p.loadRace(options, warmup, memory)
	}
	return err
}

func (p *Pilot) loadResized(options Options, warmup []simulator.Request, memory Memory) error {
	for _, r := range []*resized{{factor: 0.5, total: &p.ReadBytesHalfMemory}, {factor: 2, total: &p.ReadBytesDoubleMemory}} {
		if err := r.open(options.Model, memory, p.oneIn); err != nil {
			return err
		}
		p.resized = append(p.resized, r)
		if _, err := r.misses(warmup, p.pages, memory, p.oneIn); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pilot) loadRace(options Options, warmup []simulator.Request, memory Memory) (err error) {
	if p.race, err = newRace(options, p.oneIn, (memory.Cached+p.room(memory))*pageSize); err != nil {
		return err
	}
	p.race.follow(p.Chosen)
	_, err = p.race.replay(warmup, p.pages, p.rivalPages(memory))
	return err
}

// Racing reports whether the miniatures of the Options are loaded.
func (p *Pilot) Racing() bool { return p.race != nil }

// Reload frees the race. The next eviction starts another, with new Options.
func (p *Pilot) Reload() {
	if p.race != nil {
		p.race.close()
	}
	p.race, p.losing = nil, false
}

// Bytes is the kernel memory of the miniatures.
func (p *Pilot) Bytes() (bytes uint64) {
	if p.race != nil {
		bytes = p.race.bytes()
	}
	for _, r := range p.resized {
		bytes += r.cache.Bytes()
	}
	return bytes
}

// Close frees all miniatures.
func (p *Pilot) Close() {
	p.Reload()
	for _, r := range p.resized {
		r.cache.Close()
	}
	p.resized = nil
}
