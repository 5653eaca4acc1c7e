package portable

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// state is pinned with the policy.
type state struct {
	// Following is the policy that auto has put in force, if any. Digest is that of the one that is loaded.
	Following, Digest string
	// StandsAside says that none is: the pages are only counted and sampled.
	StandsAside bool
	// Passive policies leave eviction to the kernel, and those that admit drop pages with no shortage of memory.
	Passive, Admits bool
	// Tracks says that the controls need the driver to see every event, and Thins that most uses of hot pages are left out.
	Tracks, Thins bool
	TablePages    uint64
	// CarriesOn says that the policy indexes no table by pages, so that its cache may be larger than TablePages.
	CarriesOn   bool
	PolicyBytes uint64
	// Ejected says why the policy was stopped.
	Ejected string
}

// attachment is an engine.Attachment.
type attachment struct {
	*pins.Owned
	engine *Engine
	spec   engine.Spec
	owner  engine.Owner
	// memory is that of baseBytes.
	memory  *budget.Share
	probes  *pagecache.Probes
	channel *pagecache.Channel
	route   *pagecache.Route

	// Only Install changes these. policy is nil while the attachment stands aside.
	state        state
	policy       *policy
	policyMemory *budget.Share

	// These belong to the Round in progress.
	gauge    *cgroup.Gauge
	headroom headroom.Planner
	traffic  traffic
	curbing  curbing
	cap      capState
	resync   *resync
	strays   strays
	review   *review
	sweeps   sweeps
	sizing   sizing
	// monitor is nil until the policy's first round.
	monitor *health.Monitor

	// The rest is safe for concurrent use.
	escort escort
	// yields is the planner's, as of the last round.
	yields  atomic.Bool
	feeding feeding
	sample  atomic.Pointer[pagecache.Sample]
	// outOfSync is set when the policy's idea of what is cached may be wrong.
	outOfSync, disconnected atomic.Bool
	// below counts the attachments on cgroups below this one, and wasNested says that there was one since the last examination.
	below     atomic.Int32
	wasNested atomic.Bool
	// atDiskSince is in Unix nanoseconds, and 0 unless the Round is there.
	atDiskSince atomic.Int64
	// growth is the outcome of the last load of other tables.
	examined atomic.Pointer[examined]
	growth   atomic.Pointer[growth]
}

// baseBytes is the kernel memory of an attachment without its policy: the channel, the notes, the sample, and its open files.
func baseBytes() uint64 { return 8*page.Size + pins.NoteBytes + pagecache.SampleBytes() }

func (e *Engine) newAttachment(spec engine.Spec, owner engine.Owner) *attachment {
	a := &attachment{engine: e, spec: spec, owner: owner, memory: e.budget.Share(), policyMemory: e.budget.Share()}
	a.growth.Store(&growth{})
	return a
}

// open needs channel.
func (a *attachment) open() (err error) {
	if a.gauge, err = cgroup.OpenGauge(a.spec.Cgroup); err != nil {
		return err
	}
	if a.probes, err = a.engine.probes.acquire(); err != nil {
		return err
	}
	if a.spec.SteersReadahead() {
		a.channel.NoteReaders()
	}
	a.traffic = newTraffic(a.channel, a.probes)
	a.route, err = a.probes.Route(a.spec.Cgroup, a.spec.CgroupID, a.channel, a.owner.Wake)
	return err
}

func (a *attachment) connect() error {
	if err := a.route.Connect(); err != nil {
		return fmt.Errorf("connect the policy to the probes: %w", err)
	}
	a.outOfSync.Store(true)
	a.publish()
	a.engine.setConnected(a, true)
	return nil
}

func (a *attachment) requestResync() {
	a.outOfSync.Store(true)
	a.owner.Wake()
}

func (a *attachment) Sample(ready func()) (*pagecache.Sample, error) {
	if s := a.examined.Load(); a.spec.Mode() == engine.Fixed && s.Passive && !s.Admits && !a.spec.SteersReadahead() {
		return nil, nil
	}
	sample, err := a.route.Sample(ready, a.requestResync)
	if err == nil {
		a.sample.Store(sample)
	}
	return sample, err
}

// atDisk runs a step that may hang, and reports whether the attachment was disconnected meanwhile.
func (a *attachment) atDisk(step func()) (disconnected bool) {
	if !a.disconnected.Load() {
		a.atDiskSince.Store(time.Now().UnixNano())
		step()
		a.atDiskSince.Store(0)
	}
	return a.disconnected.Load()
}

func (a *attachment) AtDisk(longerThan time.Duration) bool {
	since := a.atDiskSince.Load()
	return since != 0 && time.Since(time.Unix(0, since)) > longerThan && cpu.HasThread("self", 'D')
}

// eject leaves only the counters pinned, with the reason. If that fails, the next round comes to it again.
func (a *attachment) eject(why error) error {
	err := a.Replace(false, func(dir pins.Dir) error {
		ejected := state{Ejected: fmt.Sprintf("%.200s", why)}
		return errors.Join(os.Link(a.MapPath(driver.ChannelMap), dir.MapPath(driver.ChannelMap)), dir.WriteState(a.spec, ejected))
	}, func(pins.Dir) error { return nil })
	return cmp.Or(err, why)
}

func (a *attachment) Disconnect() error {
	a.disconnected.Store(true)
	a.Interrupt()
	defer a.engine.setConnected(a, false)
	return a.route.Disconnect()
}

// closeOn frees an attachment that could not be opened whole.
func (a *attachment) closeOn(err *error) {
	if *err != nil {
		*err = errors.Join(*err, a.Close())
	}
}

func (a *attachment) Close() error {
	err := errors.Join(a.Owned.Close(), a.policy.close())
	if a.route != nil {
		err = errors.Join(err, a.Disconnect(), a.route.Close())
	}
	if a.probes != nil {
		a.engine.probes.Release()
	}
	if a.gauge != nil {
		err = errors.Join(err, a.gauge.Close())
	}
	a.memory.Set(0)
	a.policyMemory.Set(0)
	return errors.Join(err, a.channel.Close())
}
