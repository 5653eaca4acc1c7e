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

// alignModel gives a stale model the real cache's pages, and tells it of their latest uses.
func (e *Estimator) alignModel() error {
	stale := e.modelIsStale && e.race != nil
	if e.modelIsStale = false; !stale {
		return nil
	}
	model := e.race.lanes[kernelLane].cache
	cached, _ := e.usedPages() // The ledger's cannot fail.
	if err := model.Become(cached); err != nil {
		return err
	}
	_, err := model.Replay(e.reuses(e.backlog))
	return err
}

// load makes the miniatures that the lap calls for, and warms them with what came before it.
func (e *Estimator) load(lap lap, memory Memory) error {
	needsRace := e.race == nil && lap.evicted && !lap.unwatched && (e.mode != engine.Auto || e.inForce() || e.pace.watchedMisses > 0 && e.prospect().couldPay())
	needsResized := e.resized == nil && e.mode == engine.Observe && memory.Limited && len(lap.requests) > 0
	needsReserves := e.race != nil && e.race.wantsReserves
	if !needsRace && !needsResized && !needsReserves {
		return nil
	}
	// The ledger has taken the lap already, but the miniatures have yet to.
	warmup := e.warmup(slices.Concat(e.backlog, lap.requests))
	warmup = warmup[:len(warmup)-len(lap.requests)]
	if needsReserves {
		return e.loadReserves(warmup, memory)
	}
	options, err := e.options()
	if err == nil && needsResized {
		err = e.loadResized(options, warmup, memory)
	}
	if err == nil && needsRace {
		err = e.loadRace(options, warmup, memory)
	}
	return err
}

// makeRoom asks for the memory of so many more miniatures.
func (e *Estimator) makeRoom(miniatures int) error {
	return e.afford(e.Bytes() + uint64(miniatures)*engine.ProgramBytes)
}

func (e *Estimator) loadResized(options Options, warmup []simulator.Request, memory Memory) error {
	both := []*resized{{factor: 0.5, total: &e.ReadBytesHalfMemory}, {factor: 2, total: &e.ReadBytesDoubleMemory}}
	if err := e.makeRoom(len(both)); err != nil {
		return err
	}
	for _, r := range both {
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
	first, reserves := options.Split(e.Chosen)
	if err := e.makeRoom(1 + len(first)); err != nil {
		return err
	}
	if e.race, err = newRace(options, e.oneIn, (memory.Cached+e.room(memory))*page.Size); err != nil {
		return err
	}
	if _, err = e.race.replayLane(kernelLane, warmup, e.pages); err == nil {
		err = e.race.enter(first, warmup, e.rivalPages(memory))
	}
	e.race.reserves = reserves
	e.race.follow(e.Chosen)
	return err
}

// loadReserves lets the race go on without them while there is no room.
func (e *Estimator) loadReserves(warmup []simulator.Request, memory Memory) error {
	r, reserves := e.race, e.race.reserves
	if r.wantsReserves, r.refusal = false, e.makeRoom(len(reserves)); r.refusal != nil {
		return nil //nolint:nilerr // Report has it.
	}
	r.reserves = nil
	return r.enter(reserves, warmup, e.rivalPages(memory))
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
func (e *Estimator) Bytes() (bytes uint64) {
	if e.race != nil {
		bytes = e.race.bytes()
	}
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
