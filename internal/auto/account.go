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
)

// An account turns the misses of a sample into an Estimate.
type account struct {
	engine.Estimate
	// These are of the recent past, in pages of the sample. modelled are the misses of the kernel's own policy.
	missed, wasted, modelled float64
	losing                   bool
}

// enter takes a lap in a cache of so many pages, in which the kernel's own policy would have missed so many.
func (a *account) enter(lap lap, modelled, pages float64) {
	fade := math.Exp(-max(lap.missed, modelled) / (recentTurnovers * max(pages, 1)))
	a.missed, a.wasted, a.modelled = a.missed*fade+lap.missed, a.wasted*fade+lap.wasted, a.modelled*fade+modelled
	ratio := losingRatio
	if a.losing {
		ratio = recoveredRatio
	}
	a.losing = a.missed > ratio*a.modelled && (a.losing || a.missed > recentTurnovers*pages/2)
}

// bytes is what the disk reads for so many misses of the sample, with as much read-ahead in vain as of late.
func (a *account) bytes(misses float64, oneIn uint64) float64 {
	return misses * (1 + a.wasted/max(a.missed, 1)) * float64(oneIn*page.Size)
}

// add leaves the earlier total as it is, since a copy of the Estimate may point to it.
func add[T int64 | uint64](total **T, bytes float64) {
	sum := T(bytes)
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
	return fmt.Sprintf("it reads about %.1f times as much as the kernel's own policy would; use auto, or detach it", a.missed/max(a.modelled, 1))
}
