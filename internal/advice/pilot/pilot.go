// Package pilot finds out how other policies would do for a cgroup. It runs a sample of the cgroup's
// pages through miniature caches (Waldspurger et al., USENIX ATC 2017), each with a policy's
// real bytecode. From that come auto's choice, and the estimate of what a policy saves.
//
// A ledger turns the sample's events into requests, a race replays them, a judge
// names the winner, and an account adds up the bytes. None of them knows an engine.
package pilot

import (
	"fmt"
	"slices"
	"time"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// lapEvents is how many events the miniatures take at a time.
	lapEvents = 256
	// All fits once nothing has been evicted for longRest, or for shortRest and so many uses. The
	// miniatures are then freed, and auto stands aside.
	patience            = 16 * maxPages
	shortRest, longRest = time.Minute, 15 * time.Minute
)

// Change is a new course for auto or observe.
type Change struct {
	// Policy is nil for the kernel's own.
	Policy   *bpf.Policy
	Evidence string
}

// Name is what status shows as chosen.
func (c Change) Name() string {
	if c.Policy == nil {
		return engine.KernelsOwn
	}
	return c.Policy.Name
}

// Pilot serves one attachment. Only one goroutine may use it at a time.
type Pilot struct {
	mode    engine.Mode
	options func() (Options, error)
	account

	oneIn uint64
	ledger
	// pages is the smoothed capacity of a miniature.
	pages float64
	// lastRoom is that of the last Step.
	lastRoom uint64
	// backlog has the latest requests, and buffer is for the next lap's.
	backlog, buffer []simulator.Request
	// race is nil while nothing is being evicted.
	race *race
	// resized are observe's, for half and twice the memory.
	resized []*resized
	// idleUses are those since the last eviction, at evictedAt. That is zero while all fits.
	idleUses  int
	evictedAt time.Time
}

// New carries on from an estimate. It calls options whenever it has to load miniatures.
func New(mode engine.Mode, from engine.Estimate, options func() (Options, error)) *Pilot {
	from.Warning, from.Losing = "", false
	return &Pilot{mode: mode, options: options, account: account{Estimate: from}}
}

// Step takes the sample's events. It may propose a change, which counts once it is given to Follow.
func (p *Pilot) Step(events []pagecache.Sampled, memory Memory, now time.Time) (*Change, error) {
	// The events may be old, and memory that has been freed since was no room for them.
	earlierRoom := p.lastRoom
	p.lastRoom = memory.Room
	var proof evidence
	var found bool
	for chunk := range slices.Chunk(events, lapEvents) {
		lap := p.take(chunk, p.buffer)
		if p.buffer, p.idleUses = lap.requests, p.idleUses+len(lap.requests)+lap.untold; lap.evicted {
			p.idleUses, p.evictedAt = 0, now
		}
		misses, err := p.run(lap, memory, min(p.room(memory), earlierRoom))
		if err != nil {
			return nil, err
		}
		if misses == nil || p.mode == engine.Fixed {
			continue
		}
		cached := p.usedPages
		if p.mode == engine.Observe && p.race.followed != kernelLane { // The chosen policy's miniature stands in for the real cache.
			lap.missed, cached = misses[p.race.followed], p.race.lanes[p.race.followed].cache.Pages
		}
		due, err := p.race.score(lap, misses, p.pages, cached)
		if err != nil {
			return nil, err
		}
		// The verdict on a backlog is that of its last period.
		if due {
			proof, found = p.race.verdict(p.pages)
		}
	}
	switch following := p.mode != engine.Fixed && p.Chosen != engine.KernelsOwn; {
	case p.allFits(now):
		p.evictedAt = time.Time{}
		if p.Reload(); following {
			return &Change{Evidence: "nothing is being evicted"}, nil
		}
	case following && p.race != nil && !p.race.follow(p.Chosen):
		return &Change{Evidence: p.Chosen + " is no longer a candidate"}, nil
	case found && (proof.winner == kernelLane || !memory.Powerless):
		return p.explain(proof), nil
	}
	return nil, nil
}

// allFits needs many uses of a pilot that has seen no eviction, since it may have taken a course over from an earlier agent.
func (p *Pilot) allFits(now time.Time) bool {
	rest := now.Sub(p.evictedAt)
	return p.idleUses >= patience && rest >= shortRest || !p.evictedAt.IsZero() && rest >= longRest
}

// run replays a lap and enters it in the account. It returns each lane's misses, if there is a race.
func (p *Pilot) run(lap lap, memory Memory, room uint64) (misses []float64, err error) {
	capacity := p.capacity(float64(room) / float64(p.oneIn))
	if p.pages == 0 || p.race == nil {
		p.pages = capacity
	}
	p.pages += (capacity - p.pages) * min(float64(len(lap.requests))/(2*p.pages+1), 1)

	if err := p.load(lap, memory); err != nil {
		return nil, err
	}
	modelled := lap.missed
	if p.race != nil {
		if misses, err = p.race.replay(lap.requests, p.pages, p.rivalPages(memory)); err != nil {
			return nil, err
		}
		modelled = misses[kernelLane]
	}
	p.enter(lap, modelled, p.pages)
	add(&p.ReadBytes, (lap.missed+lap.wasted)*float64(p.oneIn*pageSize))
	add(&p.WastedBytes, lap.wasted*float64(p.oneIn*pageSize))
	switch {
	case p.race == nil || p.Chosen == engine.KernelsOwn:
	case p.mode != engine.Observe:
		add(&p.SavedBytes, p.bytes(modelled-lap.missed, p.oneIn))
	case p.race.follow(p.Chosen):
		add(&p.SavedBytes, p.bytes(lap.missed-misses[p.race.followed], p.oneIn))
	}
	for _, r := range p.resized {
		missed, err := r.misses(lap.requests, p.pages, memory, p.oneIn)
		if err != nil {
			return nil, err
		}
		add(r.total, p.bytes(missed, p.oneIn))
	}
	p.remember(lap)
	return misses, nil
}

func (p *Pilot) explain(proof evidence) *Change {
	change := new(p.race.choice(proof.winner))
	describe := func(name string) string {
		if name == engine.KernelsOwn {
			return "the kernel's own policy"
		}
		return name
	}
	const mib = 1 << 20
	change.Evidence = fmt.Sprintf("%s would have read %.1f MiB where %s read %.1f, by one page in %d",
		describe(change.Name()), p.bytes(proof.winnerMisses, p.oneIn)/mib, describe(p.Chosen), p.bytes(proof.followedMisses, p.oneIn)/mib, p.oneIn)
	return change
}

// Follow records that a change has been made.
func (p *Pilot) Follow(change Change) {
	p.Chosen, p.Evidence = change.Name(), change.Evidence
	if p.Changes++; p.race != nil {
		p.race.follow(p.Chosen)
	}
}

// Report returns the estimate so far.
func (p *Pilot) Report() engine.Estimate {
	estimate := p.Estimate
	if p.mode == engine.Fixed {
		estimate.Warning, estimate.Losing = p.loss(), p.losing
	}
	return estimate
}
