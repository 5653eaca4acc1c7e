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
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// pinInterval is how much of an estimate the agent's death can lose.
	pinInterval = time.Second
	// maxLost is how many of a sample's insertions and removals may go unseen before it starts again.
	maxLost = 64
	// A start walks the whole cache, so the next has to wait a hundred times as long as that takes.
	pausePerPage = 100 * time.Microsecond
	// retryPause is the wait after a failure, or after a loss of events.
	retryPause = 10 * time.Second
)

// A sampler feeds an attachment's sample to its estimator. Only one job may use it at a time.
type sampler struct {
	spec   engine.Spec
	policy engine.Attachment
	// keepsHeadroom is true of the portable engine, which also needs a limit to act on.
	keepsHeadroom bool
	quota         *cpu.Quota
	memory        *budget.Share
	ready         func()
	log           *logrus.Entry
	estimator     *auto.Estimator
	candidates    candidates

	// sample and gauge are nil until they have been opened, and for good if the policy is unsampled.
	sample    *pagecache.Sample
	gauge     *cgroup.Gauge
	unsampled bool
	// other is the cgroup's memory that was not page cache at otherAt, and hostRoom what the host had to spare.
	other, hostRoom uint64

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
}

func newSampler(spec engine.Spec, policy engine.Attachment, engineName string, quota *cpu.Quota, memory *budget.Share, ready func()) *sampler {
	s := &sampler{spec: spec, policy: policy, keepsHeadroom: engineName == engine.Portable, quota: quota, memory: memory, ready: ready}
	s.log = logrus.WithField("id", spec.ID).WithField("policy", spec.Policy)
	s.candidates = candidates{mode: spec.Mode(), log: s.log, failed: map[string]bool{}}
	estimate := policy.Estimate()
	estimate.SavedBytes = cmp.Or(estimate.SavedBytes, new(int64))
	s.estimator = auto.New(spec.Mode(), estimate, s.candidates.options, func(bytes uint64) error { return memory.Resize(bytes, budget.Wanted) })
	return s
}

// step takes the sample's events, as far as the cgroup's CPU quota allows. The sample keeps the rest.
// With flush it takes all of them, and not only whole batches. It may return a change for auto, which settle must hear of.
func (s *sampler) step(flush bool) (_ sampled, change *auto.Change) {
	s.quota.Charge(func() {
		if s.unsampled || time.Since(s.failedAt) < max(retryPause, s.pause) || !s.quota.Allows() {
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
	if err := s.open(); err != nil || s.unsampled {
		return nil, err
	}
	if time.Since(s.checkedAt) > engine.CheckupInterval/2 {
		if s.checkedAt = time.Now(); s.estimator.Racing() && s.candidates.outdated() {
			s.estimator.Reload()
		}
	}
	if flush {
		s.sample.Flush()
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
			_, err = s.estimator.Step(events, memory, time.Now())
		}
		s.startedAt, s.pause = time.Now(), time.Duration(memory.Cached)*pausePerPage
		return nil, errors.Join(err, s.sample.Start(s.estimator.Restart(memory)))
	}
	switch change, err := s.estimator.Step(events, memory, time.Now()); {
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

// settle takes the outcome of a change. Only a policy's own fault costs it its place among the candidates.
func (s *sampler) settle(change auto.Change, err error) {
	switch {
	case err == nil:
		// What has happened while the policy was loading is the earlier one's doing. An error here comes again in the next step.
		s.sample.Flush()
		if memory, err := s.readMemory(); err == nil {
			events, _ := s.sample.Take()
			_, _ = s.estimator.Step(events, memory, time.Now())
		}
		s.estimator.Follow(change)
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

// readMemory counts the cache anew only now and then, since that costs far more than a step.
func (s *sampler) readMemory() (auto.Memory, error) {
	r, err := s.gauge.Read()
	if err != nil {
		return auto.Memory{}, err
	}
	if time.Since(s.otherAt) > cgroup.LimitsTTL {
		census, err := s.gauge.Census()
		if err != nil {
			return auto.Memory{}, err
		}
		s.other, s.hostRoom, s.otherAt = page.Less(r.Used, census.Cached), engine.HostRoom()/page.Size, time.Now()
	}
	memory := auto.Memory{Cached: page.Less(r.Used, s.other), Other: s.other, HostRoom: s.hostRoom, Limited: r.Limited()}
	if !r.Contested {
		memory.Room = min(r.Room, page.Less(engine.HostBytes()/page.Size, r.Used))
	}
	if limit := s.spec.Controls.Cap; limit.IsSet() {
		memory.Room, memory.Limited = min(memory.Room, page.Less(engine.CapBytes(limit, s.spec.Cgroup)/page.Size, memory.Cached)), true
	}
	if s.keepsHeadroom {
		memory.Headroom, memory.Powerless = headroom.Steady(memory.Cached*page.Size)/page.Size, !memory.Limited
	}
	return memory, nil
}

// publish pins the estimate if that is due, and logs when a warning comes or goes.
func (s *sampler) publish(pin bool) sampled {
	result := sampled{s.estimator.Report(), s.estimator.Bytes(), s.sample}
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

func (s *sampler) close() (err error) {
	s.publish(true)
	s.estimator.Close()
	if s.memory.Set(0); s.sample != nil {
		err = s.sample.Close()
	}
	if s.gauge != nil {
		err = errors.Join(err, s.gauge.Close())
	}
	return err
}
