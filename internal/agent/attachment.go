package agent

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// attachment is the life of one id: its policies, one after another, on one cgroup.
type attachment struct {
	id, cgroup string
	host       *host
	wakeups    chan struct{}
	closed     chan struct{}
	// outOfSync is set when the policy's idea of what is cached may be wrong.
	outOfSync atomic.Bool
	// nested is set while a cgroup below has an attachment of its own, and wasNested until the next examination after that.
	nested, wasNested atomic.Bool

	// watch is nil while nothing is sampled. It changes only with mu held.
	watch atomic.Pointer[watch]
	// warden is nil unless the controls need one. It too changes only with mu held.
	warden atomic.Pointer[warden]

	// turns guards the rest.
	turns
	record portable.Record
	// controls are the record's. wardens counts those that have been started, and unenforced says why the last could not be.
	controls   controls.Controls
	wardens    int
	unenforced *engine.Enforcement
	cap        capState
	strays     strays
	// policy and route are nil while no policy runs, as after an ejection.
	policy *policy
	route  *route
	keeper keeper
	pace   pace
	sweeps sweeps
	sizing sizing
	quota  quota
	alarm  *time.Timer
	// monitor is nil until the policy's first round.
	monitor *health.Monitor
	// logged is the hindrance that the log last spoke of.
	logged string
}

// route is an attachment's connection to the probes and to its cgroup.
type route struct {
	*pagecache.Route
	gauge  *gauge
	escort escort
}

func newAttachment(id, cgroup string, host *host) *attachment {
	a := &attachment{id: id, cgroup: cgroup, host: host, wakeups: make(chan struct{}, 1), closed: make(chan struct{})}
	a.turn, a.alarm = make(chan struct{}, 1), time.AfterFunc(checkupInterval, a.wake)
	go a.serve()
	return a
}

// restoreAttachment resumes a pinned attachment. It returns nil if that has no policy to run.
func restoreAttachment(id string, host *host) (*attachment, error) {
	dir, err := portable.Store.Dir(id)
	if err != nil {
		return nil, err
	}
	record, err := portable.ReadRecord(dir)
	if err != nil || record.Ejected != "" || !record.CgroupExists() {
		return nil, err
	}
	a := newAttachment(id, record.Cgroup, host)
	a.enter()
	defer a.leave()
	if record.Admits == nil {
		current, err := policies.Lookup(record.Policy)
		record.Admits = new(err == nil && current.Admits())
	}
	a.record = record
	if a.controls, err = record.Controls.Parse(); err == nil {
		a.policy, err = openPolicy(dir, record)
	}
	if err == nil {
		err = a.connect(a.policy, record)
	}
	if err == nil {
		a.startWatch()
		a.startWarden()
	}
	a.recordMemory()
	// Not a round here: a disk that hangs would keep the agent from serving all others.
	a.requestResync()
	a.finishRound(err)
	return a, nil
}

func (a *attachment) wake() {
	select {
	case a.wakeups <- struct{}{}:
	default:
	}
}

func (a *attachment) requestResync() {
	a.outOfSync.Store(true)
	a.wake()
}

func (a *attachment) serve() {
	checkups := time.NewTicker(checkupInterval)
	defer checkups.Stop()
	for {
		select {
		case <-checkups.C:
			a.enter()
			if a.attend(); a.policy != nil {
				a.shrinkTables()
				a.examine()
			}
			a.leave()
		case <-a.closed:
			return
		case <-a.wakeups:
			a.enter()
			a.attend()
			a.leave()
		}
	}
}

// attend does a round of work now, or as soon as the cgroup's CPU quota allows.
func (a *attachment) attend() {
	if a.policy == nil {
		return
	}
	a.quota.charge(func() {
		if !a.quota.allows(a.cgroup) {
			a.alarm.Reset(a.quota.pause())
			return
		}
		start, round := time.Now(), func() { a.finishRound(a.round()) }
		if a.pace.leisurely() && !a.keeper.hurried && !promisesBounds(a.record, a.controls) {
			politely(round)
		} else {
			round()
		}
		a.pace.note(start, time.Now())
	})
}

// promisesBounds reports whether an attachment has controls that a late round would break.
func promisesBounds(record portable.Record, c controls.Controls) bool {
	return record.Tracks || c.Cap.IsSet()
}

// switchTo puts a policy in force. If that fails, the one before it stays.
func (a *attachment) switchTo(spec api.Spec) error {
	if spec.Cgroup != a.cgroup {
		return fmt.Errorf("%.80q is attached to %s; detach it first", a.id, a.cgroup)
	}
	next, err := a.buildFirst(spec)
	defer next.close()
	if !a.enterUnlessStalled() {
		return errors.New(reasonStalled)
	}
	defer a.leave()
	defer a.recordMemory()
	if err == nil {
		err = a.install(next, nil)
	}
	if err != nil {
		return err
	}
	a.monitor = nil
	a.startWatch()
	a.startWarden()
	a.finishRound(a.round())
	return nil
}

func (a *attachment) buildFirst(spec api.Spec) (*build, error) {
	if err := cgroup.CheckMemory(spec.Cgroup); err != nil {
		return nil, err
	}
	id, err := cgroup.ID(spec.Cgroup)
	if err != nil {
		return nil, err
	}
	return a.buildAfresh(portable.Record{Spec: spec, CgroupID: id, Mode: engine.ModeOf(spec.Policy)}, nil, "")
}

// buildAfresh takes over only the rulings, and only if it is given the pins that have them.
func (a *attachment) buildAfresh(record portable.Record, compiled *bpf.Policy, ruled pins.Dir) (*build, error) {
	next, err := newBuild(record, compiled, ruled)
	if err != nil {
		return nil, err
	}
	d, err := demandOf(next.record)
	if err != nil {
		return nil, err
	}
	return next, next.load(a.grant(next, d), "")
}

// install replaces the policy. resized is the present one if the attachment carries on, with other tables or on another course.
func (a *attachment) install(b *build, resized *policy) error {
	var next *policy
	err := portable.Store.Switch(a.id, func(dir pins.Dir) (err error) {
		if next, err = b.start(dir); err == nil && resized != nil && b.carried == "" {
			err = next.inherit(resized, a.id, dir)
		}
		if err == nil && resized != nil {
			err = a.shareEstimate(dir)
		}
		return err
	}, func(pins.Dir) error { return a.connect(next, b.record) })
	if err != nil {
		if next != nil {
			err = errors.Join(err, next.close())
		}
		return err
	}
	if b.carried != "" {
		next.seen, next.watchdog = resized.seen, resized.watchdog
	}
	if b.carried == "" || a.sizing.filled {
		a.outOfSync.Store(true)
	}
	if a.policy != nil {
		if err := a.policy.close(); err != nil {
			a.log().WithError(err).Warn("cannot free the earlier policy")
		}
	}
	a.policy, a.record, a.controls, a.sizing = next, b.record, b.controls, sizing{}
	a.cap.countedAt = time.Time{}
	a.keeper.forgetCensus()
	return nil
}

// connect sends the cgroup's events to p.
func (a *attachment) connect(p *policy, record portable.Record) (err error) {
	// A container that restarts gets a new cgroup of the same name.
	if a.route != nil && a.route.CgroupID() != record.CgroupID {
		err = a.stop()
	}
	if err == nil && a.route == nil {
		a.route, err = a.newRoute(record.CgroupID)
	}
	if err == nil {
		err = a.route.Connect(p.Channel)
	}
	return err
}

func (a *attachment) newRoute(cgroupID uint64) (_ *route, err error) {
	r := &route{}
	if r.gauge, err = openGauge(a.cgroup); err != nil {
		return nil, err
	}
	probes, err := a.host.probes.acquire()
	if err != nil {
		return nil, errors.Join(err, r.gauge.close())
	}
	if r.Route, err = probes.Route(a.cgroup, cgroupID, a.wake); err != nil {
		return nil, errors.Join(err, r.gauge.close(), a.host.probes.release())
	}
	return r, nil
}

// finishRound ejects the policy after an error. The kernel's own takes over.
func (a *attachment) finishRound(cause error) {
	if cause == nil || a.isClosed() {
		return
	}
	log := a.log()
	if a.record.CgroupExists() {
		log.WithError(cause).Warn("policy ejected")
	}
	a.record.Ejected = fmt.Sprintf("%.200s", cause)
	if err := errors.Join(a.stop(), a.keepOnlyCounters()); err != nil {
		log.WithError(err).Error("cannot free an ejected policy")
	}
}

// keepOnlyCounters unpins all but the channel, and records why.
func (a *attachment) keepOnlyCounters() error {
	old, err := portable.Store.Dir(a.id)
	if err != nil {
		return err
	}
	return portable.Store.Replace(a.id, func(dir pins.Dir) error {
		return errors.Join(os.Link(old.MapPath(driver.ChannelMap), dir.MapPath(driver.ChannelMap)), old.Share(pins.Estimate, dir), a.record.Pin(dir))
	})
}

// stop lets go of all that the agent holds for the attachment. Its pins stay.
func (a *attachment) stop() error {
	a.stopWarden()
	err := a.stopWatch()
	if r := a.route; r != nil {
		err = errors.Join(err, r.Close(), r.gauge.close(), a.host.probes.release())
	}
	if a.policy != nil {
		err = errors.Join(err, a.policy.close())
	}
	a.route, a.policy, a.sizing = nil, nil, sizing{}
	a.recordMemory()
	return err
}

func (a *attachment) log() *logrus.Entry {
	return logrus.WithField("id", a.id).WithField("policy", a.record.Policy)
}

func (a *attachment) isClosed() bool {
	select {
	case <-a.closed:
		return true
	default:
		return false
	}
}

// close does not wait for a round that is at a disk.
func (a *attachment) close() error {
	close(a.closed)
	a.alarm.Stop()
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.stop()
}
