package auto

import (
	"math"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// hitsPerMiss is how many hits age a course as much as a miss does, so that one which hardly misses is judged too.
	hitsPerMiss = 64
	// The kernel gets a turn of so many turnovers after the first so many under a policy. Each later gap is four times the last, up to the third.
	turnLength, firstTurnGap, longestTurnGap = 2, 32, 512
	// How soon the pace is read again, while a look is about to begin and otherwise
	soon, tick = 100 * time.Millisecond, time.Second
)

// Meter takes the real counters, from which come the cost, the verdict and the Attention.
func (e *Estimator) Meter(now Usage) {
	seconds, before := e.settle(now), e.vigil.attention
	if seconds == 0 || e.pace.diluted || e.mode != engine.Auto || e.inForce() {
		return
	}
	if e.vigil.decide(e.prospect(), e.Racing(), seconds); e.vigil.attention == engine.Resting && before != engine.Resting {
		e.Close()
		e.course, e.measuredFor = course{}, 0
	}
}

// settle books the time since the last reading, and returns its seconds.
func (e *Estimator) settle(now Usage) float64 {
	if e.tracker.last.At.IsZero() || !now.At.After(e.tracker.last.At) {
		e.tracker.last = now
		return 0
	}
	s, attention := e.tracker.advance(e.host, now), e.Attention()
	e.pace.hear(s, attention >= engine.Watching || e.host.Engine == engine.Kernel)
	e.stirs = s.reclaimed > 0 && s.read > 0

	price := tariffs[e.host.Engine].aside(attention)
	if e.inForce() {
		price = tariffs[e.host.Engine].policy
	}
	inline := price.of(s) * e.host.Unit.Seconds()
	add(&e.CPUSeconds, inline+s.agent)
	if now.HasDisks || attention == engine.Resting {
		add(&e.ReadBytes, s.read*float64(page.Size))
	}

	cost := inline + e.pace.weight()*s.agent + e.writes.hear(s, e.inForce())*e.pace.pageTime()
	if e.mode == engine.Observe {
		if cost = 0; e.Chosen != engine.KernelsOwn {
			s.short = e.pace.shortage() * s.seconds
			cost = e.host.policyCost(s, min(max(e.gained/max(s.held, 1e-9), 0), 1))
		}
	}
	turnovers := (s.misses + s.hits/hitsPerMiss) / max(e.cachePages, 1)
	if !now.Yields || e.mode != engine.Auto { // Else the policy has had no say.
		e.pass(e.gained-cost, s.seconds, turnovers)
	}
	if e.revoke(now.Won, e.cachePages, turnovers, s.hits > e.cachePages/2 && s.misses < s.hits/hitsPerMiss) {
		e.modelIsStale = e.baseline.evicts()
	}
	// A rest's own cost cannot be spared.
	if attention < engine.Watching {
		cost = 0
	} else {
		e.vigil.looked += turnovers
	}
	e.vigil.pay(e.gained-cost, s.seconds)
	e.vigil.follow(s, e.cachePages)
	e.gained = 0
	return s.seconds
}

func (e *Estimator) prospect() prospect {
	p := prospect{e.pace.span, e.host.breakEven(e.pace.span), e.vigil.affords(e.pace.span, lookPrice*e.host.Unit.Seconds())}
	if p.affordable = p.affordable && !e.pace.diluted; e.tracker.last.KernelFirst {
		p.breakEven, p.affordable = math.Inf(1), false
	}
	return p
}

func (e *Estimator) inForce() bool {
	return e.mode == engine.Fixed || e.mode == engine.Auto && e.Chosen != engine.KernelsOwn
}

// Attention is what the engine is to give the cgroup. The sample has to stop while that is Resting.
func (e *Estimator) Attention() engine.Attention {
	switch {
	case e.mode != engine.Auto:
		return engine.Watching
	case !e.inForce() && e.vigil.attention != engine.Watching:
		return e.vigil.attention
	case e.measuredFor < 1 && !e.evictedAt.IsZero():
		return engine.Measuring
	}
	return engine.Watching
}

// Again is how soon Meter and Step are due, even if the sample has nothing new.
func (e *Estimator) Again() time.Duration {
	switch attention := e.Attention(); {
	case e.mode == engine.Auto && attention == engine.Sampling && e.stirs && e.pace.reading(),
		e.mode == engine.Auto && attention >= engine.Watching && !e.inForce() && e.pace.watchedMisses == 0 && e.stirs:
		return soon
	case attention == engine.Resting, e.pace.reading(), e.mode == engine.Auto && (e.stirs || attention != engine.Sampling && !e.inForce()):
		return tick
	}
	return engine.CheckupInterval
}

// check holds a policy that auto follows against the time that it has really saved and cost, and now and then against the real kernel.
func (e *Estimator) check() *Change {
	switch {
	case e.age >= e.prospect().wait() && e.net < 0:
		return &Change{Evidence: e.Chosen + " has lately cost more time than it has saved"}
	case e.mode == engine.Auto && e.age >= max(e.turnGap, firstTurnGap):
		return &Change{Evidence: "it is the kernel's turn, to show what its own policy really reads", IsTurn: true}
	}
	return nil
}

func (e *Estimator) verdict() engine.Verdict {
	aside := e.mode != engine.Fixed && e.Chosen == engine.KernelsOwn
	switch verdict := e.course.verdict(); {
	case aside && e.Racing() && e.pace.reading() && e.age < e.prospect().wait()+1:
		return engine.Learning
	case !aside && e.Racing() && verdict != engine.Gaining && e.age < shortestLook && e.pace.reading():
		return engine.Learning
	default:
		return verdict
	}
}
