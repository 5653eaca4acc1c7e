package auto

import (
	"math"
	"slices"
)

// The judge measures time, and misses too, in turnovers: as many misses as the cache has pages.
const (
	// It gives a verdict after each period, and remembers the last few.
	periodsPerTurnover = 8
	periods            = 12 * periodsPerTurnover
	// A new policy starts with another's pages and no history, so it is judged only after this long.
	settlePeriods = periodsPerTurnover
	// What a rival has to save, since that start costs misses. Leaving the kernel's own policy loses less.
	switchCost, firstCost = 0.15, 0.01
	// A rival that has lost before has to win as much back, but no more than this, or than the second in a burst.
	maxCaution, maxBurstCaution = 0.4, 1.0
	// Policies that have not beaten the kernel's own in so long are given up, for a pause that doubles each time.
	trialPeriods                     = 6 * periodsPerTurnover
	minPausePeriods, maxPausePeriods = 2 * periodsPerTurnover, 256 * periodsPerTurnover
)

const (
	// A gain has to be so many standard deviations of the usual difference, and this share of the misses.
	doubt, minGain = 2.5, 0.005
	// kernelEdge is the share of the misses whose saving is not worth a policy's CPU time.
	kernelEdge = 0.015
	// clingerGain is the least share that the clinger has to save, since it misses several times as much where it does not suit.
	clingerGain = 0.25
	// Where it does as well as the best, the workload is a plain loop. It wins that tie, since it has nothing to learn first.
	clingerTie = 1.25
	// A miniature and its policy's real cache may differ by this factor. Beyond it, the miniature has had good luck or bad.
	trust = 0.85
	// The followed policy is losing where the kernel's own misses less than this share of what it does.
	losingShare = 0.93
	// A policy thrashes from this miss ratio on.
	thrashing = 0.85
)

// kernelLane is the place of the kernel's own policy among the contenders.
const kernelLane = 0

type period struct {
	reads, reallyMissed float64
	// misses are by contender. One that has dropped out has +Inf.
	misses []float64
}

// A judge says when another contender has done so much better than the followed one that it should take its place.
type judge struct {
	followed int
	// clinger is the contender that never lets go of a stale page, or kernelLane for none.
	clinger int
	// history ends with the period in progress.
	history []period
	// These count periods: those of the followed contender, and those since the kernel's own policy was left.
	tenure, onTrial int
	// pause is for how many periods the kernel's own policy stays after the last failed trial.
	pause int
}

// evidence is what a change rests on: the misses of two contenders over the last few periods.
type evidence struct {
	winner                       int
	winnerMisses, followedMisses float64
}

func (j *judge) follow(contender int) {
	if contender == j.followed {
		return
	}
	if contender == kernelLane {
		if _, failed := j.failedTrial(); failed {
			j.pause = min(max(2*j.pause, minPausePeriods), maxPausePeriods)
		} else if j.onTrial >= trialPeriods {
			j.pause = 0
		}
		j.onTrial = 0
	}
	j.followed, j.tenure = contender, 0
}

// startOver is for a new contender, which would be at a disadvantage beside those with a past.
func (j *judge) startOver() { j.history, j.tenure, j.onTrial = nil, 0, 0 }

func (j *judge) clings(contender int) bool { return contender == j.clinger && contender != kernelLane }

// last returns so many periods, as far as they are remembered.
func (j *judge) last(count int) []period { return j.history[max(0, len(j.history)-count):] }

// hear takes what has happened since it was last called, in a cache of so many pages. It reports whether that ends a period.
func (j *judge) hear(latest period, pages float64) bool {
	if j.tenure == 0 || j.last(1)[0].reallyMissed >= pages/periodsPerTurnover {
		j.history = append(slices.Delete(j.history, 0, max(0, len(j.history)-periods)), period{misses: make([]float64, len(latest.misses))})
		if j.tenure++; j.followed != kernelLane {
			j.onTrial++
		}
	}
	p := &j.last(1)[0]
	p.reads, p.reallyMissed = p.reads+latest.reads, p.reallyMissed+latest.reallyMissed
	for i, misses := range latest.misses {
		p.misses[i] += misses
	}
	return p.reallyMissed >= pages/periodsPerTurnover
}

// verdict names the contender that should take the followed one's place, if any.
func (j *judge) verdict(pages float64) (best evidence, found bool) {
	if proof, failed := j.failedTrial(); failed {
		return proof, true
	}
	if j.followed == kernelLane && j.tenure <= j.pause {
		return best, false
	}
	bestMargin := 0.0
	for rival := range j.history[0].misses {
		proof, margin := j.challenge(rival, pages)
		if j.clings(rival) {
			margin *= clingerTie
		}
		if rival != j.followed && margin > bestMargin {
			best, found, bestMargin = proof, true, margin
		}
	}
	return best, found
}

// failedTrial goes by real misses alone. Whatever the miniatures promise, the engine may be unable to deliver.
func (j *judge) failedTrial() (proof evidence, failed bool) {
	for _, p := range j.last(trialPeriods) {
		proof.winnerMisses += p.misses[kernelLane]
		proof.followedMisses += p.reallyMissed
	}
	return proof, j.onTrial >= trialPeriods && proof.followedMisses >= proof.winnerMisses
}

// challenge tries each stretch that ends now: a large gain shows in a short one, and a small gain in a long one.
func (j *judge) challenge(rival int, pages float64) (best evidence, bestMargin float64) {
	// Contenders that start with the same pages differ more and more.
	variance := max(j.variance(rival, j.last(periodsPerTurnover)), j.variance(rival, j.last(3*periodsPerTurnover)))
	worstLoss := j.worstLoss(rival)
	sum := evidence{winner: rival}
	var simulated, reallyMissed, kernelMisses, reads float64
	stretch := j.last(j.tenure)
	if j.followed != kernelLane && !j.misstep() {
		stretch = j.last(max(0, j.tenure-settlePeriods))
	}
	for start, p := range slices.Backward(stretch) {
		simulated, reallyMissed = simulated+p.misses[j.followed], reallyMissed+p.reallyMissed
		// Not period by period: in a loop the miniature and the real cache miss at different times, and both would count.
		sum.winnerMisses, sum.followedMisses = sum.winnerMisses+p.misses[rival], min(max(simulated, trust*reallyMissed), reallyMissed/trust)
		kernelMisses, reads = kernelMisses+p.misses[kernelLane], reads+p.reads
		gain := weigh(j.followed, sum.followedMisses) - weigh(rival, sum.winnerMisses)
		chance := doubt * math.Sqrt(min(variance*float64(len(stretch)-start), sum.followedMisses))
		// A rival that has been worse of late owes any gain over a longer stretch to the past.
		if gain < -chance {
			break
		}
		if j.clings(rival) && gain < clingerGain*sum.followedMisses {
			continue
		}
		cost := switchCost * pages
		switch {
		case j.followed == kernelLane:
			cost = firstCost * pages
		case kernelMisses < losingShare*sum.followedMisses: // The workload has changed, and old losses say nothing.
		case sum.followedMisses > thrashing*reads: // In a loop, all good policies miss in bursts, each at another time.
			cost = max(cost, min(worstLoss, maxBurstCaution*pages))
		default:
			cost = max(cost, min(worstLoss, maxCaution*pages))
		}
		if margin := gain - chance - cost - minGain*sum.followedMisses; margin > bestMargin {
			best, bestMargin = sum, margin
		}
	}
	return best, bestMargin
}

// misstep reports whether a new policy has lost to the kernel's own in its miniature too, which a cold start does not explain.
func (j *judge) misstep() bool {
	var kernelMisses, simulated, reallyMissed float64
	for _, p := range j.last(j.tenure) {
		kernelMisses, simulated, reallyMissed = kernelMisses+p.misses[kernelLane], simulated+p.misses[j.followed], reallyMissed+p.reallyMissed
	}
	return kernelMisses < trust*min(simulated, reallyMissed)
}

// variance is that of a rival's gain in one period. Taking it from one period to the next leaves out a steady gain.
func (j *judge) variance(rival int, recent []period) float64 {
	gain := func(p period) float64 { return p.misses[j.followed] - p.misses[rival] }
	// One period's worth of chance keeps a short history from looking certain.
	sum := recent[0].reallyMissed
	for i, p := range recent[1:] {
		step := gain(p) - gain(recent[i])
		sum += step * step
	}
	return sum / 2 / float64(len(recent))
}

// worstLoss is the most that a rival has lost in any stretch, to the followed policy's miniature or to the real cache.
func (j *judge) worstLoss(rival int) (worst float64) {
	var loss, realLoss float64
	for _, p := range j.history {
		loss, realLoss = max(0, loss+p.misses[rival]-p.misses[j.followed]), max(0, realLoss+p.misses[rival]-p.reallyMissed)
		worst = max(worst, loss, realLoss)
	}
	return worst
}

func weigh(contender int, misses float64) float64 {
	if contender == kernelLane {
		return misses * (1 - kernelEdge)
	}
	return misses
}
