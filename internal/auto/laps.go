package auto

import (
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

// run replays a lap and enters it in the account. It returns each lane's misses, if there is a race.
func (e *Estimator) run(lap lap, memory Memory, room uint64) (misses []float64, err error) {
	capacity := e.capacity(float64(room) / float64(e.oneIn))
	// A cache that has come to hold all that is read must not leave the model a little short of that.
	if e.pages == 0 || e.race == nil || !lap.evicted && capacity > e.pages {
		e.pages = capacity
	}
	e.pages += (capacity - e.pages) * min(float64(len(lap.requests))/(2*e.pages+1), 1)

	if err := e.load(lap, memory); err != nil {
		return nil, err
	}
	modelled, expected := lap.missed, lap.missed
	if e.race != nil {
		if misses, err = e.race.replay(lap.requests, e.pages, e.rivalPages(memory)); err != nil {
			return nil, err
		}
		if modelled = misses[kernelLane]; e.baseline.evicts() && e.mode != engine.Observe {
			expected = modelled * e.baseline.correction(e.modelled, e.reads, e.pages)
		}
		misses[kernelLane] = expected
	}
	e.enter(lap, modelled, expected, e.pages)
	e.book(lap, misses, expected)
	// The models know mapped pages as any others. Where the kernel's part is large, or they show a loss, that is not enough.
	guessed := e.mode == engine.Fixed && memory.Mapped && e.baseline.evicts() && e.baseline.Missed < e.pages
	e.doubt(lap, guessed && (e.losing || e.pace.reclaimed > e.pace.misses/2))
	if e.baseline.hear(lap, modelled, e.pace.pageTime(), e.pages, e.race != nil, e.Attention() == engine.Measuring) {
		e.modelIsStale = true
	}
	for _, r := range e.resized {
		missed, err := r.misses(lap.requests, e.pages, memory, e.oneIn)
		if err != nil {
			return nil, err
		}
		add(r.total, e.bytes(missed, e.oneIn))
	}
	e.remember(lap)
	return misses, e.alignModel()
}

// book adds a lap to the totals. The kernel's own policy would have missed so many as expected.
func (e *Estimator) book(lap lap, misses []float64, expected float64) {
	scale, pageTime := float64(e.oneIn), e.pace.pageTime()
	if !e.tracker.last.HasDisks { // Only the sample tells reads from writes then.
		add(&e.ReadBytes, lap.read*scale*float64(page.Size))
	}
	add(&e.WastedBytes, lap.wasted*scale*float64(page.Size))
	e.DroppedRefaults += uint64(lap.refaulted) * e.oneIn
	if e.Attention() == engine.Measuring && !lap.unwatched {
		e.measuredFor += lap.read * scale / max(e.cachePages, 1)
	}

	missed := lap.missed
	if e.mode == engine.Observe && e.race != nil && e.race.follow(e.Chosen) {
		missed = misses[e.race.followed]
	}
	saved := e.withWaste(expected - missed)
	seconds := saved * pageTime
	if b := &e.baseline; b.steers() && !lap.unwatched && b.knowsReadAhead(e.pages) {
		// Smaller requests take longer for each page. Where that undoes the gain, it may as well be the disk that has changed.
		missTime := pageTime * e.read / max(e.missed, 1)
		saved, seconds = expected*b.read/b.used-lap.read, expected*max(b.seconds/b.used, missTime)-missed*missTime
	}
	e.save(saved*scale*float64(page.Size), seconds*scale)
	e.gained += seconds * scale
}
