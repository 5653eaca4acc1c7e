package auto

import (
	"fmt"
	"math"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// The recent past is so many turnovers of the cache.
	recentTurnovers = 3
	// A policy keeps losing from the first ratio of its recent reads to the kernel's, and until the second.
	losingRatio, recoveredRatio = 1.10, 1.04
	// noticeable is the share of the time from which a verdict is not neutral.
	noticeable = 0.02
)

// An account turns the misses of a sample, and the time that they take, into an Estimate.
type account struct {
	engine.Estimate
	// These are of the recent past, in pages of the sample. The model has missed modelled, and so the kernel's own policy would have expected.
	reads, missed, read, wasted, modelled, expected float64
	losing                                          bool
	course
	doubts
	revocable
}

// A course is the time since the last change of what is in force.
type course struct {
	// age is in turnovers.
	age float64
	// net is the seconds gained less those spent, in the recent past of so many seconds.
	net, seconds float64
}

// enter takes a lap in a cache of so many pages, and the misses of the model before and after their correction.
func (a *account) enter(lap lap, modelled, expected, pages float64) {
	fade := math.Exp(-max(lap.missed, expected) / (recentTurnovers * max(pages, 1)))
	a.reads, a.missed, a.wasted = a.reads*fade+lap.reads, a.missed*fade+lap.missed, a.wasted*fade+lap.wasted
	a.read, a.modelled, a.expected = a.read*fade+lap.read, a.modelled*fade+modelled, a.expected*fade+expected
	ratio := losingRatio
	if a.losing {
		ratio = recoveredRatio
	}
	a.losing = a.missed > ratio*a.expected && (a.losing || a.missed > recentTurnovers*pages/2)
}

// pass takes the net gain of so many seconds, in which the cache has turned over so often.
func (c *course) pass(net, seconds, turnovers float64) {
	fade := math.Exp(-turnovers / recentTurnovers)
	c.age, c.net, c.seconds = c.age+turnovers, c.net*fade+net, c.seconds*fade+seconds
}

func (c *course) verdict() engine.Verdict {
	switch {
	case c.net > noticeable*c.seconds:
		return engine.Gaining
	case c.net < -noticeable*c.seconds:
		return engine.Losing
	}
	return engine.Neutral
}

// withWaste is the pages that the disk reads for so many misses, with as much read-ahead in vain as of late.
func (a *account) withWaste(misses float64) float64 { return misses * (1 + a.wasted/max(a.missed, 1)) }

// bytes is withWaste for the whole cache.
func (a *account) bytes(misses float64, oneIn uint64) float64 {
	return a.withWaste(misses) * float64(oneIn*page.Size)
}

// add leaves the earlier total as it is, since a copy of the Estimate may point to it.
func add[T int64 | uint64 | float64](total **T, amount float64) {
	sum := T(amount)
	if *total != nil {
		sum += **total
	}
	*total = &sum
}

// loss is the warning for a fixed policy that keeps losing.
func (a *account) loss() string {
	if !a.losing {
		return ""
	}
	return fmt.Sprintf("it reads about %.1f times as much as the kernel's own policy would; use auto, or detach it", a.missed/max(a.expected, 1))
}
