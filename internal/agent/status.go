package agent

import (
	"cmp"
	"slices"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine"
)

const (
	// stallTime is how long a drop may take before its disk counts as hung.
	stallTime = time.Second

	reasonStalled   = "a file system of the container's does not answer, and the agent waits for it; check its disk"
	reasonStuck     = "the agent's work for it does not answer; if that lasts, run `systemctl restart cachebpf-agent`"
	reasonRestoring = "the agent does not answer for it yet, since it is just taking it over"
)

// A question waits, until its deadline, for the jobs to catch up with all that had happened when it was asked.
type question struct {
	deadline time.Time
	reply    chan<- api.Report
	// work is the one that has been told to catch up, as its request of this number.
	work   *work
	number uint64
}

func (l *loop) await(deadline time.Time, reply chan<- api.Report) {
	l.questions = append(l.questions, question{deadline: deadline, reply: reply})
	// Whoever asks may just have mended the cause.
	if l.state == restoring && l.trouble.pause > stallTime {
		l.trouble.at = l.trouble.at.Add(stallTime - l.trouble.pause)
		l.trouble.pause = stallTime
	}
}

// hurry passes new questions on to the work.
func (l *loop) hurry(now time.Time) {
	for i := range l.questions {
		if q := &l.questions[i]; q.work != l.work && now.Before(q.deadline) {
			l.work.asked++
			q.work, q.number = l.work, l.work.asked
		}
	}
}

func (l *loop) answer(next *deadline) {
	l.questions = slices.DeleteFunc(l.questions, func(q question) bool {
		ready := !l.changing || l.state == ended
		if w := l.work; w != nil {
			ready = w.hasCaughtUp(q.number) || w.absence() != ""
			next.reached(next.now.Add(stallTime / 4))
		}
		if ready = ready || next.reached(q.deadline); ready {
			q.reply <- l.report()
		}
		return ready
	})
}

// report is a snapshot, which takes no lock that a job might hold at a disk.
func (l *loop) report() api.Report {
	switch {
	case l.state == running:
		return api.Report{Stats: new(l.work.stats())}
	case l.state == ejected:
		return api.Report{Absence: l.trouble.err.Error()}
	case l.state == ended:
		return api.Report{Absence: "it is being detached"}
	case l.trouble.err == nil:
		return api.Report{Absence: reasonRestoring}
	}
	return api.Report{Absence: "the agent cannot attach it now, and keeps trying: " + l.trouble.err.Error()}
}

// absence says why the work does not go on, if so.
func (w *work) absence() string {
	switch {
	case w.policy.AtDisk(stallTime):
		return reasonStalled
	case w.evicting.busy() && time.Since(w.evicting.since) > api.StuckTime:
		return reasonStuck
	case w.failure.err != nil && !w.evicting.busy():
		return w.failed()
	}
	return ""
}

func (w *work) failed() string {
	if w.failure.err == nil {
		return ""
	}
	return "the agent's work for it has failed, and is being tried again: " + w.failure.err.Error()
}

func (w *work) stats() engine.Stats {
	stats := w.policy.Stats(cmp.Or(w.absence(), w.failed()))
	warning := stats.Warning
	stats.Estimate, stats.MemoryBytes = w.sampled.estimate, stats.MemoryBytes+w.sampled.bytes+w.named.bytes
	if stats.Warning = cmp.Or(warning, stats.Warning); stats.Enforcement == nil && w.rules != nil {
		stats.Enforcement = w.named.enforcement()
	}
	return stats
}

// logState logs when the policy ceases to decide, decides again, or is held back.
func (w *work) logState() {
	now, before := w.policy.Stats(""), w.logged
	switch w.logged = now; {
	case now.State == engine.Ineffective && before.State != engine.Ineffective:
		w.loop.log().Warn("policy is ineffective: " + now.Reason)
	case now.State == engine.Active && before.State == engine.Ineffective:
		w.loop.log().Info("policy decides again")
	case now.State == engine.Active && now.Reason != "" && now.Reason != before.Reason:
		w.loop.log().Warn("policy is held back: " + now.Reason)
	}
}
