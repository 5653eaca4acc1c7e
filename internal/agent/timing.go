package agent

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
)

// The first wait after a failure. It doubles with each, up to a checkup's interval.
const firstRetry = 250 * time.Millisecond

// asap is a time that has always come.
var asap = time.Unix(1, 0)

// deadline finds the earliest of the times that have yet to come.
type deadline struct{ now, at time.Time }

// reached reports whether a time has come, and else notes it.
func (d *deadline) reached(t time.Time) bool {
	if t.After(d.now) && t.Before(d.at) {
		d.at = t
	}
	return !t.After(d.now)
}

// retry has an error, and when to try again. Its zero value has none, and no wait.
type retry struct {
	err   error
	at    time.Time
	pause time.Duration
}

// note takes the outcome of a try, and reports whether that is an error that it did not have.
func (r *retry) note(err error) (news bool) {
	if err == nil {
		*r = retry{}
		return false
	}
	news = r.err == nil || r.err.Error() != err.Error()
	r.err, r.pause = err, min(max(2*r.pause, firstRetry), engine.CheckupInterval)
	r.at = time.Now().Add(r.pause)
	return news
}
