package auto

import (
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

// backlogRequests are kept to warm the miniatures, which are loaded only once they are needed.
const backlogRequests = 4 * maxPages

func (e *Estimator) remember(lap lap) {
	if len(e.backlog) > backlogRequests {
		e.backlog = slices.Delete(e.backlog, 0, backlogRequests/4)
	}
	e.backlog = append(e.backlog, lap.requests...)
}

// load makes the miniatures that the lap calls for, and warms them with what came before it.
func (e *Estimator) load(lap lap, memory Memory) error {
	needsRace := e.race == nil && lap.evicted && !lap.unwatched
	needsResized := e.resized == nil && e.mode == engine.Observe && memory.Limited && len(lap.requests) > 0
	needsReserves := e.race != nil && e.race.wantsReserves
	if !needsRace && !needsResized && !needsReserves {
		return nil
	}
	options, err := e.options()
	if err != nil {
		return err
	}
	if e.race != nil && !options.Equal(e.race.options) {
		e.Reload()
		needsRace, needsReserves = true, false
	}
	// The ledger has taken the lap already, but the miniatures have yet to.
	warmup := e.warmup(slices.Concat(e.backlog, lap.requests))
	warmup = warmup[:len(warmup)-len(lap.requests)]
	if needsResized {
		err = e.loadResized(options, warmup, memory)
	}
	if err == nil && needsRace {
		err = e.loadRace(options, warmup, memory)
	} else if err == nil && needsReserves {
		err = e.race.enterReserves(warmup, e.rivalPages(memory))
	}
	return err
}

func (e *Estimator) loadResized(options Options, warmup []simulator.Request, memory Memory) error {
	for _, r := range []*resized{{factor: 0.5, total: &e.ReadBytesHalfMemory}, {factor: 2, total: &e.ReadBytesDoubleMemory}} {
		if err := r.open(options.Model, memory, e.oneIn); err != nil {
			return err
		}
		e.resized = append(e.resized, r)
		if _, err := r.misses(warmup, e.pages, memory, e.oneIn); err != nil {
			return err
		}
	}
	return nil
}

func (e *Estimator) loadRace(options Options, warmup []simulator.Request, memory Memory) (err error) {
	if e.race, err = newRace(options, e.Chosen, e.oneIn, (memory.Cached+e.room(memory))*page.Size); err != nil {
		return err
	}
	_, err = e.race.replay(warmup, e.pages, e.rivalPages(memory))
	return err
}

// Racing reports whether the miniatures of the Options are loaded.
func (e *Estimator) Racing() bool { return e.race != nil }

// Reload frees the race. The next eviction starts another, with new Options.
func (e *Estimator) Reload() {
	if e.race != nil {
		e.race.close()
	}
	e.race, e.losing = nil, false
}

// Bytes is the kernel memory of the miniatures.
func (e *Estimator) Bytes() uint64 {
	if e.race == nil {
		return e.resizedBytes()
	}
	return e.resizedBytes() + e.race.bytes()
}

// MostBytes is about what that comes to with a lane for each of the options.
func (e *Estimator) MostBytes(o Options) uint64 {
	return e.resizedBytes() + uint64(1+len(o.Candidates))*engine.ProgramBytes
}

func (e *Estimator) resizedBytes() (bytes uint64) {
	for _, r := range e.resized {
		bytes += r.cache.Bytes()
	}
	return bytes
}

// Close frees all miniatures.
func (e *Estimator) Close() {
	e.Reload()
	for _, r := range e.resized {
		r.cache.Close()
	}
	e.resized = nil
}
