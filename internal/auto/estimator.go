// Package auto finds out how other policies would do for a cgroup. It runs a sample of the cgroup's
// pages through miniature caches (Waldspurger et al., USENIX ATC 2017), each with a policy's
// real bytecode. From that come auto's choice, and the estimate of what a policy saves.
//
// A ledger turns the sample's events into requests, a race replays them, and a judge names the winner.
// The real counters give the pace, by which misses and CPU time become seconds. A baseline corrects the model
// of the kernel, an account adds up, and a vigil says when all this is not worth its cost. None of them does any I/O.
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
	// IsTurn says that the kernel's own is only to be measured.
	IsTurn bool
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
	host    Host
	options func() (Options, error)
	afford  func(bytes uint64) error
	account
	baseline baseline
	writes   writes

	// gained is the seconds saved since the last Meter, and stirs says that its span had reads into a full cache.
	tracker tracker
	gained  float64
	stirs   bool
	pace    pace
	vigil   vigil
	// turnGap is the turnovers between two turns of the kernel's, and inTurn says that this is one. Read-ahead has been measuredFor so many.
	turnGap, measuredFor float64
	inTurn               bool

	oneIn uint64
	ledger
	// pages is the smoothed capacity of a miniature, and cachePages that of the real cache.
	pages, cachePages float64
	// These are of the last Step.
	lastRoom   uint64
	lastCounts engine.Counts
	// backlog has the latest requests, and buffer is for the next lap's.
	backlog, buffer []simulator.Request
	// race is nil while nothing is being evicted.
	race *race
	// modelIsStale says that the kernel's own policy would by now hold what the real cache does.
	modelIsStale bool
	// resized are observe's, for half and twice the memory.
	resized []*resized
	// unwatched counts the requests since the last lap that had all of its hits.
	unwatched int
	// idleUses are those since the last eviction, at evictedAt. That is zero while all fits.
	idleUses  int
	evictedAt time.Time
}

// New carries on from an estimate. It calls options whenever it starts a race, and afford with the kernel memory that all its miniatures are about to take.
func New(mode engine.Mode, host Host, from engine.Estimate, options func() (Options, error), afford func(bytes uint64) error) *Estimator {
	from.Warning, from.Losing = "", false
	add(&from.SavedBytes, 0)
	add(&from.WastedBytes, 0)
	add(&from.SavedSeconds, 0)
	add(&from.CPUSeconds, 0)
	return &Estimator{mode: mode, host: host, options: options, afford: afford, account: account{Estimate: from}}
}

// Step takes the sample's events, and the engine's counts after them. It may propose a change, which counts once it is given to Follow.
func (e *Estimator) Step(events []pagecache.Sampled, memory Memory, counts engine.Counts, now time.Time) (*Change, error) {
	// The events may be old, and memory that has been freed since was no room for them.
	earlierRoom, earlier := e.lastRoom, e.lastCounts
	e.lastRoom, e.lastCounts, e.cachePages = memory.Room, counts, float64(memory.Cached+e.room(memory))
	few := page.Less(counts.Misses, earlier.Misses) / 50
	var proof evidence
	var found bool
	evicted, steered := counts.Evictions > earlier.Evictions+few, counts.Steered > earlier.Steered+few
	e.baseline.note(evicted, steered, e.pages)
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
			found = false
		}
		misses, err := e.run(lap, memory, min(e.room(memory), earlierRoom))
		if err != nil {
			return nil, err
		}
		if e.baseline.note(evicted, steered, e.pages); misses == nil || e.mode == engine.Fixed || lap.unwatched {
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
			proof, found = e.race.choose(e.pages, e.prospect().breakEven)
		}
	}
	e.inTurn = e.inTurn && e.age < turnLength
	switch following := e.mode != engine.Fixed && e.Chosen != engine.KernelsOwn; {
	case e.allFits(now):
		e.evictedAt = time.Time{}
		if e.Reload(); following {
			return &Change{Evidence: "nothing is being evicted"}, nil
		}
	case following && e.race != nil && !e.race.follow(e.Chosen):
		return &Change{Evidence: e.Chosen + " is no longer a candidate"}, nil
	case found && !e.inTurn:
		return e.explain(proof), nil
	case following:
		return e.check(), nil
	}
	return nil, nil
}

// allFits needs many uses of an estimator that has seen no eviction, since it may have taken a course over from an earlier agent.
func (e *Estimator) allFits(now time.Time) bool {
	rest := now.Sub(e.evictedAt)
	return e.idleUses >= patience && rest >= shortRest || !e.evictedAt.IsZero() && rest >= longRest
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

// Follow records that a change has been made. What that has cost until now is not held against the new course.
func (e *Estimator) Follow(change Change, now Usage) {
	e.settle(now)
	e.Chosen, e.Evidence, e.course, e.vigil.attention = change.Name(), change.Evidence, course{}, engine.Watching
	if e.inTurn = change.IsTurn; e.inTurn {
		e.turnGap, e.vigil.looked, e.measuredFor = min(4*max(e.turnGap, firstTurnGap), longestTurnGap), 0, 0
	}
	if e.Changes++; e.race != nil {
		e.race.follow(e.Chosen)
	}
}

// Measured is what the kernel's turns have shown.
func (e *Estimator) Measured() Measured { return e.baseline.Measured }

// Recall takes what they have shown in an earlier run of the workload.
func (e *Estimator) Recall(m Measured) { e.baseline.Measured = m }

// Report returns the estimate so far.
func (e *Estimator) Report() engine.Estimate {
	estimate := e.Estimate
	estimate.Verdict = e.verdict()
	switch {
	case e.doubtful > e.allMissed/4:
		estimate.SavedBytes, estimate.SavedSeconds, estimate.Verdict, estimate.Warning = nil, nil, "", unknownForMappings
	case e.mode == engine.Fixed && !e.doubting:
		estimate.Warning, estimate.Losing = e.loss(), e.losing
	case e.race != nil && e.race.refusal != nil:
		estimate.Warning = fmt.Sprintf("%d of the candidates are not being tried: %v", len(e.race.reserves), e.race.refusal)
	}
	return estimate
}
