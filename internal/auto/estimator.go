// Package auto finds out how other policies would do for a cgroup. It runs a sample of the cgroup's
// pages through miniature caches (Waldspurger et al., USENIX ATC 2017), each with a policy's
// real bytecode. From that come auto's choice, and the estimate of what a policy saves.
//
// A ledger turns the sample's events into requests, a race replays them, a judge
// names the winner, and an account adds up the bytes. None of them knows an engine.
package auto

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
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

// InForce is the policy to load. auto is itself the one that stands aside.
func (c Change) InForce() *bpf.Policy {
	aside, _ := policies.Builtin(policies.Auto) // It is embedded.
	return cmp.Or(c.Policy, aside)
}

// Name is what status shows as chosen.
func (c Change) Name() string {
	if c.Policy == nil {
		return engine.KernelsOwn
	}
	return c.Policy.Name
}

// Estimator serves one attachment. Only one goroutine may use it at a time.
type Estimator struct {
	mode    engine.Mode
	options func() (Options, error)
	afford  func(bytes uint64) error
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
	// unwatched counts the requests since the last lap that had all of its hits.
	unwatched int
	// idleUses are those since the last eviction, at evictedAt. That is zero while all fits.
	idleUses  int
	evictedAt time.Time
}

// New carries on from an estimate. It calls options whenever it starts a race, and afford with the kernel memory that all its miniatures are about to take.
func New(mode engine.Mode, from engine.Estimate, options func() (Options, error), afford func(bytes uint64) error) *Estimator {
	from.Warning, from.Losing = "", false
	return &Estimator{mode: mode, options: options, afford: afford, account: account{Estimate: from}}
}

// Step takes the sample's events. It may propose a change, which counts once it is given to Follow.
func (e *Estimator) Step(events []pagecache.Sampled, memory Memory, now time.Time) (*Change, error) {
	// The events may be old, and memory that has been freed since was no room for them.
	earlierRoom := e.lastRoom
	e.lastRoom = memory.Room
	var proof evidence
	var found bool
	for chunk := range slices.Chunk(events, lapEvents) {
		lap := e.take(chunk, e.buffer)
		if e.buffer, e.idleUses = lap.requests, e.idleUses+len(lap.requests)+lap.untold; lap.evicted {
			e.idleUses, e.evictedAt = 0, now
		}
		// After a turnover of those, the miniatures know nothing that is worth their upkeep.
		if e.unwatched += len(lap.requests); !lap.unwatched && len(lap.requests) > 0 {
			e.unwatched = 0
		} else if float64(e.unwatched) > e.pages {
			e.Reload()
		}
		misses, err := e.run(lap, memory, min(e.room(memory), earlierRoom))
		if err != nil {
			return nil, err
		}
		if misses == nil || e.mode == engine.Fixed || lap.unwatched {
			continue
		}
		cached := e.usedPages
		if e.mode == engine.Observe && e.race.followed != kernelLane { // The chosen policy's miniature stands in for the real cache.
			lap.missed, cached = misses[e.race.followed], e.race.lanes[e.race.followed].cache.Pages
		}
		due, err := e.race.score(lap, misses, e.pages, cached)
		if err != nil {
			return nil, err
		}
		// The verdict on a backlog is that of its last period.
		if due {
			proof, found = e.race.verdict(e.pages)
		}
	}
	switch following := e.mode != engine.Fixed && e.Chosen != engine.KernelsOwn; {
	case e.allFits(now):
		e.evictedAt = time.Time{}
		if e.Reload(); following {
			return &Change{Evidence: "nothing is being evicted"}, nil
		}
	case following && e.race != nil && !e.race.follow(e.Chosen):
		return &Change{Evidence: e.Chosen + " is no longer a candidate"}, nil
	case found && (proof.winner == kernelLane || !memory.Powerless):
		return e.explain(proof), nil
	}
	return nil, nil
}

// allFits needs many uses of an estimator that has seen no eviction, since it may have taken a course over from an earlier agent.
func (e *Estimator) allFits(now time.Time) bool {
	rest := now.Sub(e.evictedAt)
	return e.idleUses >= patience && rest >= shortRest || !e.evictedAt.IsZero() && rest >= longRest
}

// run replays a lap and enters it in the account. It returns each lane's misses, if there is a race.
func (e *Estimator) run(lap lap, memory Memory, room uint64) (misses []float64, err error) {
	capacity := e.capacity(float64(room) / float64(e.oneIn))
	if e.pages == 0 || e.race == nil {
		e.pages = capacity
	}
	e.pages += (capacity - e.pages) * min(float64(len(lap.requests))/(2*e.pages+1), 1)

	if err := e.load(lap, memory); err != nil {
		return nil, err
	}
	modelled := lap.missed
	if e.race != nil {
		if misses, err = e.race.replay(lap.requests, e.pages, e.rivalPages(memory)); err != nil {
			return nil, err
		}
		modelled = misses[kernelLane]
	}
	e.enter(lap, modelled, e.pages)
	add(&e.ReadBytes, (lap.missed+lap.wasted)*float64(e.oneIn*page.Size))
	add(&e.WastedBytes, lap.wasted*float64(e.oneIn*page.Size))
	switch {
	case e.race == nil || e.Chosen == engine.KernelsOwn:
	case e.mode != engine.Observe:
		add(&e.SavedBytes, e.bytes(modelled-lap.missed, e.oneIn))
	case e.race.follow(e.Chosen):
		add(&e.SavedBytes, e.bytes(lap.missed-misses[e.race.followed], e.oneIn))
	}
	for _, r := range e.resized {
		missed, err := r.misses(lap.requests, e.pages, memory, e.oneIn)
		if err != nil {
			return nil, err
		}
		add(r.total, e.bytes(missed, e.oneIn))
	}
	e.remember(lap)
	return misses, nil
}

func (e *Estimator) explain(proof evidence) *Change {
	change := new(e.race.choice(proof.winner))
	describe := func(name string) string {
		if name == engine.KernelsOwn {
			return "the kernel's own policy"
		}
		return name
	}
	const mib = 1 << 20
	change.Evidence = fmt.Sprintf("%s would have read %.1f MiB where %s read %.1f, by one page in %d",
		describe(change.Name()), e.bytes(proof.winnerMisses, e.oneIn)/mib, describe(e.Chosen), e.bytes(proof.followedMisses, e.oneIn)/mib, e.oneIn)
	return change
}

// Follow records that a change has been made.
func (e *Estimator) Follow(change Change) {
	e.Chosen, e.Evidence = change.Name(), change.Evidence
	if e.Changes++; e.race != nil {
		e.race.follow(e.Chosen)
	}
}

// Report returns the estimate so far.
func (e *Estimator) Report() engine.Estimate {
	estimate := e.Estimate
	if e.mode == engine.Fixed {
		estimate.Warning, estimate.Losing = e.loss(), e.losing
	} else if e.race != nil && e.race.refusal != nil {
		estimate.Warning = fmt.Sprintf("%d of the candidates are not being tried: %v", len(e.race.reserves), e.race.refusal)
	}
	return estimate
}
