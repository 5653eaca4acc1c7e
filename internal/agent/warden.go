package agent

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/ringbuf"
	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// passInterval is how soon a rename is seen, and how often what is left of dropped files goes.
	passInterval = 2 * time.Second
	// reviewPause lets a burst of new files share a review.
	reviewPause = 20 * time.Millisecond
	// In a large cache, each chore also rests for so many times the CPU time that it took.
	routineRest, urgentRest = 100, 10
	// maxQuestions is how many files are named in one go.
	maxQuestions = 1024
)

// A ward is an attachment of either engine, as a warden needs it.
type ward struct {
	id, cgroup  string
	controls    controls.Controls
	inContainer bool
	// review shows the driver every folio. flush has it see the events so far, if the engine queues them.
	review func(ages bool) error
	flush  func()
	quota  *quota
}

// A warden sees to max-idle, keep and drop. Its goroutine owns all of it but the channels and latest.
type warden struct {
	ward
	namers *sharedNamer
	// rulings and ring are nil without rules.
	rulings   *rulings
	ring      *ringbuf.Reader
	questions chan uint64

	syncs  chan chan struct{}
	ended  chan struct{}
	latest atomic.Pointer[engine.Enforcement]

	// These are the earliest times for each chore.
	passAt, ageAt, reviewAt, sweepAt time.Time
	failure                          string
	failedAt                         time.Time
}

// startWarden takes the driver's maps from dir.
func startWarden(ward ward, dir pins.Dir, namers *sharedNamer) (*warden, error) {
	w := &warden{ward: ward, namers: namers, syncs: make(chan chan struct{}), ended: make(chan struct{})}
	w.ageAt = time.Now().Add(ward.controls.MaxIdle / 2)
	if len(ward.controls.Rules) > 0 {
		if err := w.openRulings(dir); err != nil {
			return nil, fmt.Errorf("apply the rules: %w", err)
		}
	}
	w.latest.Store(&engine.Enforcement{})
	go w.serve()
	return w, nil
}

func (w *warden) openRulings(dir pins.Dir) (err error) {
	// An earlier agent may have ended before a review that was due.
	r := &rulings{rules: w.controls.Rules, view: pagecache.NewView(w.cgroup, w.inContainer), changed: true}
	if r.namer, err = w.namers.acquire(); err != nil {
		return err
	}
	if r.maps, err = dir.OpenMaps(driver.RuleMaps); err == nil {
		w.ring, err = ringbuf.NewReader(r.maps[driver.QuestionsMap])
	}
	if err != nil {
		r.maps.Close()
		return errors.Join(err, w.namers.release())
	}
	r.recall()
	w.rulings, w.questions = r, make(chan uint64, maxQuestions)
	go w.listen()
	return nil
}

func (w *warden) listen() {
	var record ringbuf.Record
	for pagecache.ReadRing(w.ring, &record) == nil {
		select {
		case w.questions <- binary.NativeEndian.Uint64(record.RawSample):
		case <-w.ended:
		}
	}
}

// stop does not wait for the goroutine, which may itself be waiting for the caller's lock.
func (w *warden) stop() { close(w.ended) }

func (w *warden) hasEnded() bool {
	select {
	case <-w.ended:
		return true
	default:
		return false
	}
}

func (w *warden) serve() {
	alarm := time.NewTimer(0)
	for {
		select {
		case key := <-w.questions:
			w.attend(key)
		case <-alarm.C:
			w.attend()
		case done := <-w.syncs:
			w.catchUp()
			close(done)
		case <-w.ended:
			if alarm.Stop(); w.rulings != nil {
				_, _ = w.ring.Close(), w.namers.release() // Nothing of these is written.
				w.rulings.maps.Close()
			}
			return
		}
		alarm.Reset(time.Until(w.nextChore()))
	}
}

// catchUp also names the files whose questions are still in the ring, unless that takes long.
func (w *warden) catchUp() {
	if time.Until(w.passAt) <= passInterval {
		w.passAt = time.Time{}
	}
	w.attend()
}

func (w *warden) nextChore() time.Time {
	next := time.Now().Add(checkupInterval)
	for _, chore := range []struct {
		at     time.Time
		wanted bool
	}{{w.ageAt, w.controls.MaxIdle != 0}, {w.passAt, w.rulings != nil}, {w.reviewAt, w.rulings != nil && w.rulings.changed}} {
		if chore.wanted && chore.at.Before(next) {
			next = chore.at
		}
	}
	return next
}

// attend does what is due, as far as the cgroup's CPU quota allows.
func (w *warden) attend(keys ...uint64) {
	for !w.quota.allows(w.cgroup) && !w.hasEnded() {
		time.Sleep(w.quota.pause())
	}
	for len(w.questions) > 0 && len(keys) < maxQuestions {
		keys = append(keys, <-w.questions)
	}
	if err := errors.Join(w.nameFiles(keys), w.reviewIfDue()); err != nil && !endsAttachment(err) {
		failure := fmt.Sprintf("its controls could not be applied: %.300s", err)
		if failure != w.failure {
			logrus.WithField("id", w.id).Warn(failure)
		}
		w.failure, w.failedAt = failure, time.Now()
	}
	report := &engine.Enforcement{}
	if time.Since(w.failedAt) < max(checkupInterval, w.controls.MaxIdle) {
		report.Unmet = []string{w.failure}
	}
	if w.rulings != nil {
		w.rulings.report(report)
	}
	w.latest.Store(report)
}

// timed runs a chore at the cgroup's cost.
func (w *warden) timed(chore func() error) (spent time.Duration, err error) {
	spent = cpuTimeOf(func() { err = chore() })
	w.quota.spend(spent)
	return spent, err
}

func (w *warden) nameFiles(keys []uint64) (err error) {
	switch {
	case w.rulings == nil:
	case time.Now().After(w.passAt):
		w.flush()
		var spent time.Duration
		spent, err = w.timed(w.rulings.pass)
		w.passAt = time.Now().Add(max(passInterval, routineRest*spent))
		fallthrough
	case len(keys) > 0:
		_, answerErr := w.timed(func() error { return w.rulings.answer(keys) })
		err = errors.Join(err, answerErr)
	}
	return err
}

func (w *warden) reviewIfDue() error {
	now, r := time.Now(), w.rulings
	ages := w.controls.MaxIdle != 0 && now.After(w.ageAt)
	rules := r != nil && (r.changed && now.After(w.reviewAt) || r.dropping && now.After(w.sweepAt))
	if !ages && !rules {
		return nil
	}
	if r != nil {
		r.changed = false
	}
	spent, err := w.timed(func() error { return w.review(ages) })
	now = time.Now()
	w.reviewAt, w.sweepAt = now.Add(max(reviewPause, urgentRest*spent)), now.Add(max(passInterval/2, routineRest*spent))
	// A folio goes at its third ageing, so between two and three of these intervals after its last use.
	if ages {
		w.ageAt = now.Add(max(w.controls.MaxIdle/2, urgentRest*spent))
	}
	return err
}

// report adds the state of the controls to an answer. It is up to date unless the warden is busy.
func (w *warden) report(answer *api.Response) {
	awaitSync(w.syncs, w.ended)
	answer.Enforcement = w.latest.Load()
}

// unenforced is the state of controls whose warden could not start.
func unenforced(err error) *engine.Enforcement {
	return &engine.Enforcement{Unmet: []string{"the agent cannot " + err.Error()}}
}
