package agent

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/cgroup"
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
	probes     *sharedProbes
	wakeups    chan struct{}
	closed     chan struct{}
	// outOfSync is set when the policy's idea of what is cached may be wrong.
	outOfSync atomic.Bool
	// nested is set while a cgroup below has an attachment of its own, and wasNested until the next examination after that.
	nested, wasNested atomic.Bool

	// mu is held for each round of work, and guards the rest.
	mu     sync.Mutex
	record portable.Record
	// policy and route are nil while no policy runs, as after an ejection.
	policy *policy
	route  *route
	keeper keeper
	// monitor is nil until the policy's first round.
	monitor *health.Monitor
}

// route is an attachment's connection to the probes and to its cgroup.
type route struct {
	*pagecache.Route
	gauge  *gauge
	escort escort
}

func newAttachment(id, cgroup string, probes *sharedProbes) *attachment {
	a := &attachment{id: id, cgroup: cgroup, probes: probes, wakeups: make(chan struct{}, 1), closed: make(chan struct{})}
	go a.serve()
	return a
}

// restoreAttachment resumes a pinned attachment. It returns nil if that has no policy to run.
func restoreAttachment(id string, probes *sharedProbes) (*attachment, error) {
	dir, err := portable.Store.Dir(id)
	if err != nil {
		return nil, err
	}
	record, err := portable.ReadRecord(dir)
	if err != nil || record.Ejected != "" || !record.CgroupExists() {
		return nil, err
	}
	a := newAttachment(id, record.Cgroup, probes)
	a.mu.Lock()
	defer a.mu.Unlock()
	if record.Admits == nil {
		current, err := policies.Lookup(record.Policy)
		record.Admits = new(err == nil && current.Admits())
	}
	a.record = record
	p, err := openPolicy(dir)
	if err == nil {
		err = a.connect(p, record)
	}
	if err == nil {
		a.policy = p
		a.keeper.follow(p)
		// Not a round here: a disk that hangs would keep the agent from serving all others.
		a.requestResync()
	}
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
			a.checkup()
		case <-a.closed:
			return
		case <-a.wakeups:
			a.sync()
		}
	}
}

// sync does a round of work now.
func (a *attachment) sync() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.policy != nil {
		a.finishRound(a.round())
	}
}

// switchTo puts a policy in force. If that fails, the one before it stays.
func (a *attachment) switchTo(spec portable.Spec) error {
	if spec.Cgroup != a.cgroup {
		return fmt.Errorf("%.80q is attached to %s; detach it first", a.id, a.cgroup)
	}
	if err := cgroup.CheckMemory(spec.Cgroup); err != nil {
		return err
	}
	id, err := cgroup.ID(spec.Cgroup)
	if err != nil {
		return err
	}
	cached, err := cgroup.CachedBytes(spec.Cgroup)
	if err != nil {
		return err
	}
	record := portable.Record{Spec: spec, CgroupID: id}
	record.TablePages = tablePages(spec, cgroup.Limit(spec.Cgroup), cached)

	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.load(record, false); err != nil {
		return err
	}
	a.monitor = nil
	a.finishRound(a.round())
	return nil
}

// load replaces the policy, and shows the new one what is cached.
func (a *attachment) load(record portable.Record, resizing bool) error {
	var next *policy
	err := portable.Store.Replace(a.id, func(dir pins.Dir) (err error) {
		if next, err = loadPolicy(&record, dir); err != nil {
			return err
		}
		if resizing {
			oldDir, err := portable.Store.Dir(a.id)
			if err == nil {
				err = next.inherit(a.policy, dir, oldDir)
			}
			if err != nil {
				return errors.Join(err, next.close())
			}
		}
		return a.connect(next, record)
	})
	if err != nil {
		return err
	}
	if a.policy != nil {
		err = a.policy.close()
	}
	a.policy, a.record = next, record
	a.keeper.follow(next)
	a.outOfSync.Store(true)
	return err
}

// connect sends the cgroup's events to p, or closes p.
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
	if err != nil {
		return errors.Join(err, p.close())
	}
	return nil
}

func (a *attachment) newRoute(cgroupID uint64) (_ *route, err error) {
	r := &route{}
	if r.gauge, err = openGauge(a.cgroup); err != nil {
		return nil, err
	}
	probes, err := a.probes.acquire()
	if err != nil {
		return nil, errors.Join(err, r.gauge.close())
	}
	if r.Route, err = probes.Route(a.cgroup, cgroupID, a.wake); err != nil {
		return nil, errors.Join(err, r.gauge.close(), a.probes.release())
	}
	return r, nil
}

// finishRound ejects the policy after an error. The kernel's own takes over.
func (a *attachment) finishRound(cause error) {
	if cause == nil {
		return
	}
	log := logrus.WithField("id", a.id).WithField("policy", a.record.Policy)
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
		return errors.Join(os.Link(old.MapPath(driver.ChannelMap), dir.MapPath(driver.ChannelMap)), a.record.Pin(dir))
	})
}

// stop lets go of all that the agent holds for the attachment. Its pins stay.
func (a *attachment) stop() error {
	var err error
	if r := a.route; r != nil {
		err = errors.Join(r.Close(), r.gauge.close(), a.probes.release())
	}
	if a.policy != nil {
		err = errors.Join(err, a.policy.close())
	}
	a.route, a.policy = nil, nil
	return err
}

func (a *attachment) close() error {
	close(a.closed)
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.stop()
}
