package auto

import (
	"math"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
)

const (
	// allowance is the share of the time that auto may spend on looks that come to nothing.
	allowance = 0.005
	// creditMemory is how long a gain pays for further looks.
	creditMemory = time.Minute
	// A look begins if a policy would pay that saves the first share of the reads while CPUs are idle, and the second while none is.
	idleHope, shortHope = 0.8, 0.25
	// Up to this shortage of CPUs, the container does not feel a look's loads. From twice that, it feels all.
	hiddenShortage = 0.45
	// The bounds on a look, and its length if it is only for wasted read-ahead, in turnovers
	shortestLook, longestLook, readAheadLook = 2, 6, 1.5
	// A workload is new once so much more of its reads are of pages that were cached before, as when a stream turns into a loop.
	newWorkload = 0.4
	// A rest ends with so long a time of next to no reads, in which a sample costs nothing.
	restAfterReads = time.Minute
)

// A vigil decides how closely auto follows a cgroup that it leaves to the kernel. It looks for a gain only
// where one could pay, and rests after a look until the allowance has made up for what that has cost.
type vigil struct {
	attention engine.Attention
	// balance is the seconds gained and allowed, less those spent.
	balance float64
	// looked is the turnovers of the present look, and quiet the seconds since reads have mattered.
	looked, quiet float64
	// busy is the seconds in which they have.
	busy float64
	// returning is the share of the recent reads that were refaults, and leastReturning its lowest since the last look.
	returning, leastReturning float64
}

// A prospect is what the present pace holds out.
type prospect struct {
	pace      span
	breakEven float64
	// affordable says that a look would take no noticeable part of the container's time so far.
	affordable bool
}

// couldPay reports whether a policy might save enough. Finding out takes time too, unless a CPU is idle.
func (p prospect) couldPay() bool {
	return p.affordable && p.breakEven < idleHope+(shortHope-idleHope)*p.pace.shortage()
}

// wait is the turnovers in which any gain that pays would show. A loop of n caches saves 1/n, after n-1 turnovers.
func (p prospect) wait() float64 { return min(max(1/p.breakEven-1, shortestLook), longestLook) }

// affords reports whether so many seconds of CPU time for a look are negligible by now, or would be spent while the container waits.
func (v *vigil) affords(pace span, cost float64) bool {
	felt := min(max(min(pace.shortage(), 1-pace.waited/max(pace.seconds, 1e-9))/hiddenShortage-1, 0), 1)
	return felt*cost <= negligible*v.busy
}

// pay takes the net gain of so many seconds.
func (v *vigil) pay(net, seconds float64) {
	if v.balance > 0 {
		v.balance *= math.Exp(-seconds / creditMemory.Seconds())
	}
	if v.balance += net; v.balance < 0 {
		v.balance = min(v.balance+allowance*seconds, 0)
	}
}

// follow forgives the last look's cost if the workload is a new one. The cache has so many pages.
func (v *vigil) follow(s span, cachePages float64) {
	if s.read > 0 {
		v.returning += (min(s.refaults/s.read, 2) - v.returning) * -math.Expm1(-2*s.read/max(cachePages, 1))
	}
	if v.attention >= engine.Watching {
		v.leastReturning = v.returning
	} else if v.leastReturning = min(v.leastReturning, v.returning); v.returning > v.leastReturning+newWorkload {
		v.balance, v.looked = max(v.balance, 0), 0
	}
}

// looking reports whether the present look has yet to run its course.
func (v *vigil) looking(p prospect, racing bool) bool {
	if p.couldPay() || racing && p.breakEven < 1 {
		return v.looked < p.wait()
	}
	return p.pace.readsAhead() && p.affordable && v.looked < readAheadLook
}

// decide takes the prospect after so many more seconds.
func (v *vigil) decide(p prospect, racing bool, seconds float64) {
	if v.quiet += seconds; p.pace.reading() {
		v.quiet, v.busy = 0, v.busy+seconds
	}
	if v.attention == engine.Resting {
		v.looked = 0
	}
	switch inDebt, looking := v.balance < 0, v.looking(p, racing); {
	case v.attention == engine.Resting && (inDebt || !looking || v.quiet > 0) && v.quiet < restAfterReads.Seconds():
	case v.quiet > 0 || !p.pace.evicting():
		v.attention = engine.Sampling
	case !looking && (inDebt || v.attention == engine.Sampling && v.looked == 0):
		v.attention = engine.Resting
	default:
		v.attention = engine.Watching
	}
}
