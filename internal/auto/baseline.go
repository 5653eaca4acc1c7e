package auto

import "math"

const (
	// baselineTurnovers is how far back the measurements of the kernel's own policy go.
	baselineTurnovers = 2
	// The cache is the kernel's again so many turnovers after anything else has had a part in it.
	afterEffect = 0.5
	// The model counts as right until it has been held against this share of a turnover.
	modelCredit = 0.25
	// A correction holds while the model's miss ratio is within this factor of what it was then.
	sameWorkload = 1.5
)

// Measured is how the kernel's own policy has really done, in pages of a sample.
type Measured struct {
	// Of so many Reads, the kernel has Missed so many and its model has Modelled so many.
	Reads, Missed, Modelled float64
}

// A baseline says what the kernel's own policy would have read. Its model proposes that, and the kernel's turns correct the model.
type baseline struct {
	Measured
	// With all of its read-ahead, the kernel has read so many pages for so many that were used, in so many seconds.
	read, used, seconds float64
	// These are the misses for which a policy's evictions, and the holding back of read-ahead, still have an effect.
	evictsFor, steersFor float64
	// apartFor are those until the model can be set to the real cache, after evictions or hits that it has had no part in.
	apartFor float64
	// steering says that read-ahead is being held back right now.
	steering bool
}

func (b *baseline) evicts() bool { return b.evictsFor > 0 }

func (b *baseline) steers() bool { return b.steersFor > 0 }

// note takes what has been done in the kernel's place for the next laps, in a cache of so many pages.
func (b *baseline) note(evicted, steered bool, pages float64) {
	if evicted {
		b.evictsFor = afterEffect * max(pages, minPages)
		b.apartFor = b.evictsFor
	}
	if b.steering = steered; steered {
		b.steersFor = afterEffect * max(pages, minPages)
	}
}

// hear takes a lap, each page of which took so many seconds. If it was the kernel's alone, that is a measurement.
// It reports whether the model is now to be set to the real cache: MGLRU keeps what it once has, so the two would not meet by themselves.
func (b *baseline) hear(lap lap, modelled, pageTime, pages float64, hasModel, measuring bool) (align bool) {
	fade := math.Exp(-lap.read / (baselineTurnovers * max(pages, 1)))
	if lap.unwatched {
		b.apartFor = afterEffect*max(pages, minPages) + lap.missed
	} else if hasModel && b.apartFor <= 0 {
		b.Measured = Measured{b.Reads*fade + lap.reads, b.Missed*fade + lap.missed, b.Modelled*fade + modelled}
	}
	if !lap.unwatched && lap.evicted && !b.steering && (measuring || !b.steers()) {
		b.read, b.used, b.seconds = b.read*fade+lap.read, b.used*fade+lap.missed, b.seconds*fade+lap.read*pageTime
	}
	align = b.apartFor > 0 && b.apartFor <= lap.missed
	b.evictsFor, b.steersFor, b.apartFor = b.evictsFor-lap.missed, b.steersFor-lap.missed, b.apartFor-lap.missed
	return align
}

// correction is the factor on the misses of a model that has lately missed so many of so many reads.
func (b *baseline) correction(modelled, reads, pages float64) float64 {
	if change := modelled * b.Reads / (reads * b.Modelled); !(change > 1/sameWorkload && change < sameWorkload) {
		return 1
	}
	credit := modelCredit * pages
	return min((b.Missed+credit)/(b.Modelled+credit), reads/modelled)
}

// knowsReadAhead reports whether enough of it has been measured, in a cache of so many pages.
func (b *baseline) knowsReadAhead(pages float64) bool { return b.read > pages/2 && b.used > 0 }
