package agent

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/internal/record"
)

const (
	// pinInterval is how much of an estimate the agent's death can lose.
	pinInterval = time.Second
	// maxLost is how many of a sample's insertions and removals may go unseen before it starts again.
	maxLost = 64
	// A start walks the whole cache, so the next has to wait a hundred times as long as that takes.
	pausePerPage = 100 * time.Microsecond
	// meterInterval is the least time between two readings of the real counters.
	meterInterval = 100 * time.Millisecond
	// retryPause is the wait after a failure, or after a loss of events.
	retryPause = 10 * time.Second
)

// A sampler feeds an attachment's sample to its estimator. Only one job may use it at a time.
type sampler struct {
	spec   engine.Spec
	policy engine.Attachment
	// keepsHeadroom is true of the portable engine.
	keepsHeadroom bool
	quota         *cpu.Quota
	// meter has the CPU time of all of the attachment's jobs.
	meter      cpu.Meter
	usage      usageReader
	memoir     *memoir
	memory     *budget.Share
	ready      func()
	log        *logrus.Entry
	estimator  *auto.Estimator
	candidates candidates

	// sample and gauge are nil until they have been opened, and for good if the policy is unsampled.
	sample    *pagecache.Sample
	gauge     *cgroup.Gauge
	unsampled bool
	// other is the cgroup's memory that was not page cache at otherAt, and hostRoom what the host had to spare.
	other, hostRoom uint64
	census          cgroup.Census
	// lastMemory stands in for a cgroup that has gone.
	lastMemory auto.Memory

	startedAt, failedAt, refusedAt, pinnedAt, checkedAt, otherAt time.Time
	// pause is how long the sample has to last at least.
	pause time.Duration
	// failure says why there is no estimate, and refusal why the last change was not made. warned says that the log has a warning.
	failure, refusal string
	warned           bool
}

// sampled is what a step gives the loop.
type sampled struct {
	estimate engine.Estimate
	// bytes is the kernel memory of the miniature caches.
	bytes  uint64
	sample *pagecache.Sample
	// again is how soon the next step is due, even if no events come.
	again time.Duration
}

func (a *agent) newSampler(rec record.Record, spec engine.Spec, policy engine.Attachment, quota *cpu.Quota, ready func()) *sampler {
	memory := a.budget.Share()
	s := &sampler{spec: spec, policy: policy, keepsHeadroom: rec.Engine == engine.Portable, quota: quota, memory: memory, ready: ready}
	s.log = logrus.WithField("id", spec.ID).WithField("policy", spec.Policy)
	s.usage.dir, s.memoir = spec.Cgroup, newMemoir(a.history, rec, spec.Mode(), s.log)
	s.candidates = candidates{mode: spec.Mode(), log: s.log, failed: map[string]bool{}}
	host := auto.Host{Engine: rec.Engine, Unit: cpu.Unit(), CPUs: cgroup.CPUs()}
	s.estimator = auto.New(spec.Mode(), host, policy.Estimate(), s.candidates.options, func(bytes uint64) error { return memory.Resize(bytes, budget.Wanted) })
	return s
}

// step takes the sample's events, as far as the cgroup's CPU quota allows. The sample keeps the rest.
// With flush it takes all of them, and not only whole batches. It may return a change for auto, which settle must hear of.
func (s *sampler) step(flush bool) (_ sampled, change *auto.Change) {
	s.quota.Charge(func() {
		if time.Since(s.failedAt) < max(retryPause, s.pause) || !s.quota.Allows() {
			return
		}
		var err error
		if change, err = s.advance(flush); err != nil && !endsAttachment(err) {
			s.failedAt, s.startedAt, s.failure = time.Now(), time.Time{}, fmt.Sprintf("its pages are not being sampled: %.300s", err)
			if s.estimator.Close(); s.sample != nil {
				s.sample.Stop()
			}
		} else if s.estimator.Racing() || time.Since(s.startedAt) > engine.CheckupInterval {
			s.failure = "" // A failure to load the miniatures comes back only with the next eviction.
		}
	})
	return s.publish(flush), change
}

func (s *sampler) open() (err error) {
	if s.sample == nil {
		sample, err := s.policy.Sample(s.ready)
		if err != nil {
			return err
		}
		s.sample, s.unsampled = sample, sample == nil
	}
	if s.gauge == nil && !s.unsampled {
		s.gauge, err = cgroup.OpenGauge(s.spec.Cgroup)
	}
	return err
}

func (s *sampler) advance(flush bool) (*auto.Change, error) {
	isFirst := s.usage.last.At.IsZero()
	if err := s.open(); err != nil {
		return nil, err
	}
	counts, err := s.count(flush)
	if err != nil || s.unsampled {
		return nil, err
	}
	if resting, err := s.attend(); resting || err != nil {
		return nil, err
	}
	// The first step is part of the attach, which the container waits for.
	if !isFirst {
		if change := s.memoir.recall(s.estimator, &s.candidates); change != nil {
			return change, nil
		}
	}
	if time.Since(s.checkedAt) > engine.CheckupInterval/2 {
		if s.checkedAt = time.Now(); s.estimator.Racing() && s.candidates.outdated() {
			s.estimator.Reload()
		}
	}
	memory, err := s.readMemory()
	if err != nil {
		return nil, err
	}
	events, lost := s.sample.Take()
	age := time.Since(s.startedAt)
	if s.startedAt.IsZero() || age > s.pause && (!s.estimator.Fits(memory) || lost > maxLost && age > retryPause) {
		// They still count, though the sample no longer suits the cache.
		if !s.startedAt.IsZero() && s.estimator.Racing() {
			_, err = s.estimator.Step(events, memory, counts, time.Now())
		}
		s.startedAt, s.pause = time.Now(), time.Duration(memory.Cached)*pausePerPage
		return nil, errors.Join(err, s.sample.Start(s.estimator.Restart(memory)))
	}
	switch change, err := s.estimator.Step(events, memory, counts, time.Now()); {
	case err != nil || change == nil || time.Since(s.refusedAt) < retryPause:
		return nil, err
	case change.Policy != nil && s.candidates.outdated():
		s.estimator.Reload()
	case s.spec.Mode() == engine.Auto:
		return change, nil
	default:
		s.settle(*change, nil)
	}
	return nil, nil
}

// count flushes the sample if told to, and gives the estimator the real counters if that is due.
func (s *sampler) count(flush bool) (engine.Counts, error) {
	since := time.Since(s.usage.last.At)
	if s.sample != nil && (flush || since >= s.estimator.Again()) {
		s.sample.Flush()
	}
	counts, err := s.policy.Counts()
	if err == nil && (flush || since >= meterInterval) {
		s.estimator.Meter(s.readUsage(counts))
	}
	return counts, err
}

// attend has the engine and the sample do what the estimator needs.
func (s *sampler) attend() (resting bool, err error) {
	attention := s.estimator.Attention()
	if resting = attention == engine.Resting; resting && !s.startedAt.IsZero() {
		s.sample.Stop()
		s.startedAt = time.Time{}
	}
	return resting, s.policy.Attend(attention)
}

// catchUp gives the estimator the rest of the sample. An error here comes again in the next step.
func (s *sampler) catchUp() engine.Counts {
	counts, err := s.policy.Counts()
	if err != nil {
		counts = s.usage.last.Counts
	}
	if s.startedAt.IsZero() {
		return counts
	}
	s.sample.Flush()
	_, _ = s.readMemory()
	events, _ := s.sample.Take()
	_, _ = s.estimator.Step(events, s.lastMemory, counts, time.Now())
	return counts
}

// settle takes the outcome of a change. Only a policy's own fault costs it its place among the candidates.
func (s *sampler) settle(change auto.Change, err error) {
	switch {
	case err == nil:
		// What has happened while the policy was loading is the earlier one's doing.
		counts := s.catchUp()
		s.estimator.Follow(change, s.readUsage(counts))
		s.memoir.note(change, s.estimator)
		verb := map[engine.Mode]string{engine.Auto: "follows", engine.Observe: "would follow"}[s.spec.Mode()]
		s.log.WithField("chosen", change.Name()).Infof("%s %s: %s", verb, change.Name(), change.Evidence)
		s.refusedAt, s.pinnedAt = time.Time{}, time.Time{}
	case change.Policy != nil && engine.IsFault(err):
		s.candidates.exclude(change.Policy, err)
		s.estimator.Reload()
	case !endsAttachment(err):
		s.refusedAt, s.refusal = time.Now(), fmt.Sprintf("auto cannot follow %s now, and will try again: %.300s", change.Name(), err)
	}
}

// publish pins the estimate if that is due, and logs when a warning comes or goes.
func (s *sampler) publish(pin bool) sampled {
	result := sampled{s.estimator.Report(), s.estimator.Bytes(), s.sample, s.estimator.Again()}
	s.memory.Set(result.bytes)
	if time.Since(s.refusedAt) > engine.CheckupInterval {
		s.refusal = ""
	}
	warning := cmp.Or(s.failure, s.refusal, result.estimate.Warning)
	if warning != "" && !s.warned {
		s.log.Warn(warning)
	} else if warning == "" && s.warned {
		s.log.Info("its warning no longer holds")
	}
	result.estimate.Warning, s.warned = warning, warning != ""
	if pin || time.Since(s.pinnedAt) > pinInterval {
		s.pinnedAt = time.Now()
		if err := s.policy.KeepEstimate(result.estimate); err != nil {
			s.log.Warn(err)
		}
	}
	return result
}

// close sums the attachment up if it has ended, and is not just left to the next agent.
func (s *sampler) close(ended bool) (err error) {
	if ended && s.estimator.Racing() {
		s.catchUp()
	}
	_, _ = s.count(true) // Else the figures of the last step will do.
	if result := s.publish(true); ended {
		s.memoir.end(result.estimate)
	}
	s.estimator.Close()
	if s.memory.Set(0); s.sample != nil {
		err = s.sample.Close()
	}
	if s.gauge != nil {
		err = errors.Join(err, s.gauge.Close())
	}
	return err
}
