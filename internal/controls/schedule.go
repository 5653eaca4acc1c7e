package controls

import "time"

const (
	// PassInterval is how soon a rename is seen, and how often what is left of dropped files goes.
	PassInterval = 2 * time.Second
	// reviewPause lets a burst of new files share a review.
	reviewPause = 20 * time.Millisecond
	// RoutineRest and urgentRest have a chore in a large cache also rest for so many times the CPU time that it took.
	RoutineRest, urgentRest = 100, 10
)

// Schedule says when a review is due, in which the driver applies max-idle and the rules to every folio.
type Schedule struct {
	maxIdle time.Duration
	// changed says that a file has got another rule, and dropping that files under drop have pages.
	changed, dropping bool
	running, ages     bool
	// These are the earliest times for a review for each reason.
	ageAt, changedAt, droppingAt time.Time
}

// NewSchedule starts with a review if there are rules: an earlier agent may have ended before one that was due.
func NewSchedule(c Controls, now time.Time) Schedule {
	return Schedule{maxIdle: c.MaxIdle, changed: len(c.Rules) > 0, ageAt: now.Add(c.MaxIdle / 2), changedAt: now, droppingAt: now}
}

// Note takes what the naming of files has found.
func (s *Schedule) Note(changed, dropping bool) {
	s.changed, s.dropping = s.changed || changed, dropping
}

// Next is zero if no review is planned, or one is running.
func (s *Schedule) Next() (next time.Time) {
	consider := func(wanted bool, at time.Time) {
		if wanted && !s.running && (next.IsZero() || at.Before(next)) {
			next = at
		}
	}
	consider(s.maxIdle != 0, s.ageAt)
	consider(s.changed, s.changedAt)
	consider(s.dropping, s.droppingAt)
	return next
}

// Start reports whether the folios age in this review.
func (s *Schedule) Start(now time.Time) (ages bool) {
	s.running, s.changed, s.dropping, s.ages = true, false, false, s.maxIdle != 0 && !now.Before(s.ageAt)
	return s.ages
}

// Running is true from Start to End.
func (s *Schedule) Running() bool { return s.running }

// End takes the CPU time that the review took.
func (s *Schedule) End(now time.Time, spent time.Duration) {
	s.running = false
	s.changedAt, s.droppingAt = now.Add(max(reviewPause, urgentRest*spent)), now.Add(max(PassInterval/2, RoutineRest*spent))
	// A folio goes at its third ageing, so between two and three of these intervals after its last use.
	if s.ages {
		s.ageAt = now.Add(max(s.maxIdle/2, urgentRest*spent))
	}
}
