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
	// A gain has to be so many standard deviations of the usual difference.
	doubt = 2.5
	// To unseat a policy, a rival has to save so many misses, and this share of them. Leaving the kernel's own policy loses less.
	switchCost, minGain, firstCost = 0.15, 0.005, 0.01
	// A policy that has lost before has to win as much back, but no more than this.
	maxCaution = 1.0
	// A rival with this share of the best one's gain is as good. It needs less of a small gain, more of which is luck.
	tie = 0.8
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
	// history ends with the period in progress, and tenure counts those of the followed contender.
	history []period
	tenure  int
}

// evidence is what a change rests on: the misses of two contenders over the last few periods.
type evidence struct {
	winner, periods              int
	winnerMisses, followedMisses float64
}

func (j *judge) follow(contender int) {
	if contender != j.followed {
		j.followed, j.tenure = contender, 0
	}
}

// startOver is for a new contender, which would be at a disadvantage beside those with a past.
func (j *judge) startOver() { j.history, j.tenure = nil, 0 }

// last returns so many periods, as far as they are remembered.
func (j *judge) last(count int) []period { return j.history[max(0, len(j.history)-count):] }

// hear takes what has happened since it was last called, in a cache of so many pages. It reports whether that ends a period.
func (j *judge) hear(latest period, pages float64) bool {
	if j.tenure == 0 || j.last(1)[0].reallyMissed >= pages/periodsPerTurnover {
		j.history = append(slices.Delete(j.history, 0, max(0, len(j.history)-periods)), period{misses: make([]float64, len(latest.misses))})
		j.tenure++
	}
	p := &j.last(1)[0]
	p.reads, p.reallyMissed = p.reads+latest.reads, p.reallyMissed+latest.reallyMissed
	for i, misses := range latest.misses {
		p.misses[i] += misses
	}
	return p.reallyMissed >= pages/periodsPerTurnover
}

// verdict names the contender that should take the followed one's place, if any. A policy has to save the share
// breakEven of the kernel's misses. Of those that do about equally well then, the first in the ranking wins.
func (j *judge) verdict(pages, breakEven float64, ranking []int) (best evidence, found bool) {
	bestMargin := 0.0
	for rival := range j.history[0].misses {
		if proof, margin := j.challenge(rival, pages, breakEven); rival != j.followed && margin > bestMargin {
			best, found, bestMargin = proof, true, margin
		}
	}
	if !found || j.followed != kernelLane {
		return best, found
	}
	for _, rival := range ranking {
		equal := evidence{winner: rival, periods: best.periods, followedMisses: best.followedMisses}
		for _, p := range j.last(best.periods) {
			equal.winnerMisses += p.misses[rival]
		}
		if equal.gain() >= min(3*best.gain()/best.followedMisses, tie)*best.gain() {
			return equal, true
		}
	}
	return best, true
}

func (e evidence) gain() float64 { return e.followedMisses - e.winnerMisses }

// challenge tries each stretch that ends now: a large gain shows in a short one, and a small gain in a long one.
func (j *judge) challenge(rival int, pages, breakEven float64) (best evidence, bestMargin float64) {
	// Contenders that start with the same pages differ more and more.
	variance := max(j.variance(rival, j.last(periodsPerTurnover)), j.variance(rival, j.last(3*periodsPerTurnover)))
	cost, share := switchCost*pages, minGain
	switch {
	case j.followed == kernelLane:
		cost, share = firstCost*pages, breakEven
	case rival == kernelLane:
	case j.kernelMissRatio() > thrashing: // In a loop, all good policies miss in bursts, each at another time.
		cost = maxCaution * pages
	default:
		cost = max(cost, min(j.worstLoss(rival), maxCaution*pages))
	}
	sum := evidence{winner: rival}
	var simulated, reallyMissed float64
	for _, p := range slices.Backward(j.last(j.tenure)) {
		simulated, reallyMissed = simulated+p.misses[j.followed], reallyMissed+p.reallyMissed
		// A rival has to beat both the real cache and its miniature: no switch mends a bad start, or brings a miniature's luck.
		sum.followedMisses = min(simulated, reallyMissed)
		sum.periods, sum.winnerMisses = sum.periods+1, sum.winnerMisses+p.misses[rival]
		chance := doubt * math.Sqrt(min(variance*float64(sum.periods), sum.followedMisses))
		// A rival that has been worse of late owes any gain over a longer stretch to the past.
		if sum.gain() < -chance {
			break
		}
		if margin := sum.gain() - chance - cost - share*sum.followedMisses; margin > bestMargin {
			best, bestMargin = sum, margin
		}
	}
	return best, bestMargin
}

// kernelMissRatio is that of the last turnover.
func (j *judge) kernelMissRatio() float64 {
	var missed, reads float64
	for _, p := range j.last(periodsPerTurnover) {
		missed, reads = missed+p.misses[kernelLane], reads+p.reads
	}
	return missed / reads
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
