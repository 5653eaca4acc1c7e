package agent

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/pilot"
	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

const (
	// estimatePatience is how long status waits for a watch that is loading policies.
	estimatePatience = time.Second
	// pinInterval is how much of an estimate the agent's death can lose.
	pinInterval = time.Second
	// maxLost is how many of a sample's insertions and removals may go unseen before it starts again.
	maxLost = 64
	// A start walks the whole cache, so the next has to wait a hundred times as long as that takes.
	pausePerPage = 100 * time.Microsecond
	// retryPause is the wait after a failure, or after a loss of events.
	retryPause = 10 * time.Second
)

// A subject is an attachment of either engine, as a watch needs it.
type subject struct {
	id, cgroup, policy string
	mode               engine.Mode
	// following is the policy that auto has in force, if any.
	following string
	// follow puts a policy in force. It returns engine.ErrNotAttached once the attachment is no more.
	follow func(*bpf.Policy) error
	// headroom gives the bytes of a cache that the engine keeps free under a limit. It is nil for an engine that needs neither.
	headroom func(cacheBytes uint64) uint64
	cap      controls.Cap
	quota    *quota
	sample   *pagecache.Sample
	estimate pins.Note
}

// A watch feeds an attachment's sample to its pilot, and does as that says. Its
// goroutine owns all of it but the channels and latest.
type watch struct {
	subject
	budget *budget
	gauge  *gauge
	pilot  *pilot.Pilot
	roster roster

	// syncs takes channels, which are closed once latest is up to date.
	syncs  chan chan struct{}
	ended  chan struct{}
	latest atomic.Pointer[api.Response]

	startedAt, failedAt, pinnedAt time.Time
	// pause is how long the sample has to last at least.
	pause   time.Duration
	failure string
}

// startWatch owns the subject's sample and estimate, even if it fails.
func startWatch(s subject, budget *budget) (*watch, error) {
	w := &watch{subject: s, budget: budget, syncs: make(chan chan struct{}), ended: make(chan struct{})}
	w.roster = roster{mode: s.mode, log: w.log(), failed: map[string]bool{}}
	estimate := engine.NewEstimate(s.mode)
	err := s.estimate.Read(&estimate)
	if estimate.SavedBytes == nil {
		estimate.SavedBytes = new(int64)
	}
	if s.mode == engine.Auto { // An earlier agent may have ended in the middle of a change.
		estimate.Chosen = cmp.Or(s.following, engine.KernelsOwn)
	}
	w.pilot = pilot.New(s.mode, estimate, w.options)
	if err == nil {
		w.gauge, err = openGauge(s.cgroup)
	}
	if err != nil {
		return nil, errors.Join(err, s.sample.Close(), s.estimate.Close())
	}
	w.attend()
	w.publish(true)
	go w.serve()
	return w, nil
}

func (w *watch) log() *logrus.Entry {
	return logrus.WithField("id", w.id).WithField("policy", w.policy)
}

// stop does not wait for the goroutine, which may itself be waiting for the caller's lock.
func (w *watch) stop() error {
	close(w.ended)
	return w.sample.Close()
}

func (w *watch) serve() {
	checkups := time.NewTicker(checkupInterval)
	defer checkups.Stop()
	for {
		select {
		case <-w.sample.Ready:
			politely(w.attend)
			w.publish(time.Since(w.pinnedAt) > pinInterval)
		case done := <-w.syncs:
			w.catchUp()
			close(done)
		case <-checkups.C:
			if w.pilot.Racing() && w.roster.outdated() {
				w.pilot.Reload()
			}
			w.catchUp()
		case <-w.ended:
			w.pilot.Close()
			w.budget.record(w, 0)
			if err := errors.Join(w.estimate.Write(w.latest.Load().Estimate), w.estimate.Close(), w.gauge.close()); err != nil {
				w.log().WithError(err).Warn("cannot end the sampling")
			}
			return
		}
	}
}

func (w *watch) catchUp() {
	w.sample.Flush()
	w.attend()
	w.publish(true)
}

// report adds the estimate to an answer. It is up to date unless the watch is busy.
func (w *watch) report(answer *api.Response) {
	awaitSync(w.syncs, w.ended)
	latest := w.latest.Load()
	answer.Estimate, answer.SampleBytes = latest.Estimate, latest.SampleBytes
}

// awaitSync asks a goroutine to catch up, and gives it a moment for that.
func awaitSync(syncs chan<- chan struct{}, ended <-chan struct{}) {
	done, patience := make(chan struct{}), time.After(estimatePatience)
	select {
	case syncs <- done:
		select {
		case <-done:
		case <-patience:
		}
	case <-patience:
	case <-ended:
	}
}

// attend takes the sample's events, as far as the cgroup's CPU quota allows. The sample keeps the rest.
func (w *watch) attend() {
	if time.Since(w.failedAt) < max(retryPause, w.pause) {
		return
	}
	w.quota.charge(func() {
		if !w.quota.allows(w.cgroup) {
			return
		}
		err := w.step()
		if err == nil || endsAttachment(err) {
			// A failure to load the miniatures comes back only with the next eviction.
			if w.pilot.Racing() || time.Since(w.startedAt) > checkupInterval {
				w.failure = ""
			}
			return
		}
		w.failedAt, w.startedAt, w.failure = time.Now(), time.Time{}, fmt.Sprintf("its pages are not being sampled: %.300s", err)
		w.pilot.Close()
	})
}

// endsAttachment reports whether an error only says that the attachment or its cgroup has gone.
func endsAttachment(err error) bool {
	return errors.Is(err, engine.ErrNotAttached) || errors.Is(err, os.ErrClosed) || errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ENODEV)
}

func (w *watch) step() error {
	memory, err := w.memory()
	if err != nil {
		return err
	}
	events, lost := w.sample.Take()
	age := time.Since(w.startedAt)
	if w.startedAt.IsZero() || age > w.pause && (!w.pilot.Fits(memory) || lost > maxLost && age > retryPause) {
		// They still count, though the sample no longer suits the cache.
		if !w.startedAt.IsZero() && w.pilot.Racing() {
			_, err = w.pilot.Step(events, memory, time.Now())
		}
		w.startedAt, w.pause = time.Now(), time.Duration(memory.Cached)*pausePerPage
		return errors.Join(err, w.sample.Start(w.pilot.Restart(memory)))
	}
	change, err := w.pilot.Step(events, memory, time.Now())
	if err != nil || change == nil {
		return err
	}
	return w.change(*change, memory)
}

func (w *watch) memory() (pilot.Memory, error) {
	memory, err := w.gauge.memory()
	if w.cap.IsSet() {
		memory.Room, memory.Limited = min(memory.Room, less(engine.CapBytes(w.cap, w.cgroup)/pageSize, memory.Cached)), true
	}
	if err == nil && w.headroom != nil {
		memory.Headroom = w.headroom(memory.Cached*pageSize) / pageSize
		memory.Powerless = !memory.Limited
	}
	return memory, err
}

// options gives the pilot its policies, if the budget has room for their miniatures.
func (w *watch) options() (pilot.Options, error) {
	options, err := w.roster.options()
	if err == nil && !w.budget.reserve(w, options.Bytes()) {
		err = errors.New("the host's memory budget is used up; raise limits.max_memory")
	}
	return options, err
}

func (w *watch) change(change pilot.Change, memory pilot.Memory) (err error) {
	if change.Policy != nil && w.roster.outdated() {
		w.pilot.Reload()
		return nil
	}
	verb := "would follow"
	if w.mode == engine.Auto {
		verb, err = "follows", w.putInForce(change.Policy)
	}
	switch {
	case err == nil:
		// What has happened while the policy was loading is the earlier one's doing.
		w.sample.Flush()
		events, _ := w.sample.Take()
		_, err = w.pilot.Step(events, memory, time.Now())
		w.pilot.Follow(change)
		w.log().WithField("chosen", change.Name()).Infof("%s %s: %s", verb, change.Name(), change.Evidence)
		w.publish(true)
	case change.Policy != nil && !endsAttachment(err):
		w.roster.exclude(change.Policy, err)
		w.pilot.Reload()
		return nil
	}
	return err
}

// putInForce takes nil for the kernel's own policy.
func (w *watch) putInForce(policy *bpf.Policy) (err error) {
	if policy == nil {
		if policy, err = policies.Builtin(policies.Auto); err != nil {
			return err
		}
	}
	return w.follow(policy)
}

// publish makes the estimate known, and logs when a warning comes or goes.
func (w *watch) publish(pin bool) {
	estimate, bytes := w.pilot.Report(), w.pilot.Bytes()+pagecache.SampleBytes()
	estimate.Warning = cmp.Or(w.failure, estimate.Warning)
	w.budget.record(w, bytes)
	before := w.latest.Swap(&api.Response{Estimate: &estimate, SampleBytes: bytes})
	if warned := before != nil && before.Estimate.Warning != ""; estimate.Warning != "" && !warned {
		w.log().Warn(estimate.Warning)
	} else if estimate.Warning == "" && warned {
		w.log().Info("its warning no longer holds")
	}
	if pin {
		w.pinnedAt = time.Now()
		if err := w.estimate.Write(estimate); err != nil {
			w.log().WithError(err).Warn("cannot store the estimate")
		}
	}
}
