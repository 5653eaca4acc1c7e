package pagecache

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

// Route takes the events of a cgroup, and of those below it that have no route of their own,
// to a Channel. Only Disconnect and CountHits may be called beside any other method, and Watch beside all but those of the queue.
type Route struct {
	probes   *Probes
	slot     probesSlot
	cgroup   string
	cgroupID uint64
	channel  *Channel
	dropper  dropper
	mappings mappings
	bell     *Bell
	// counting guards the writes of watching, and countedHits, which were the slot's at the last CountHits.
	counting    sync.Mutex
	watching    bool
	countedHits uint64
}

// Route makes a route from the cgroup with the given directory and id. It gets no events until Connect, and no uses until Watch.
// wake, which must not block, is called when the channel needs attention.
func (p *Probes) Route(cgroup string, cgroupID uint64, channel *Channel, wake func()) (*Route, error) {
	slot, err := p.reserve(wake)
	if err != nil {
		return nil, err
	}
	r := &Route{
		probes: p, slot: slot, cgroup: cgroup, cgroupID: cgroupID, channel: channel,
		dropper: dropper{mounts: mounts{cgroup: cgroup, held: map[uint32]*hold{}, missing: map[uint32]time.Time{}}, failed: map[file]bool{}},
		mappings: mappings{
			adviser: adviser{processes: map[uint32]int{}, planned: map[uint32][]addresses{}},
			sweep:   sweep{files: map[uint64]*sweptFile{}},
		},
	}
	channel.shared.CountOnly = 1
	if err := p.Channels.Put(slot, channel.Map); err != nil {
		return nil, errors.Join(fmt.Errorf("give the probes a channel: %w", err), r.Close())
	}
	p.glimpses.add(r)
	return r, nil
}

func (p *Probes) reserve(wake func()) (probesSlot, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for slot := probesSlotFIRST_CHANNEL_SLOT; slot < probesSlotSLOTS; slot++ {
		if p.wakers[slot] == nil {
			p.wakers[slot] = wake
			return slot, nil
		}
	}
	return 0, fmt.Errorf("the portable engine has %d attachments, its limit; detach one", len(p.wakers))
}

// direct sends a cgroup's events to a slot. It needs mu.
func (p *Probes) direct(cgroupID uint64, slot probesSlot) error {
	if err := p.Slots.Put(cgroupID, slot); err != nil {
		return err
	}
	return p.outdateRoutes()
}

func (p *Probes) outdateRoutes() error {
	p.controls.Epoch++
	return p.publishControls()
}

// Connect has the cgroup's events take this route, in place of any other.
func (r *Route) Connect() error {
	r.probes.mu.Lock()
	defer r.probes.mu.Unlock()
	return r.probes.direct(r.cgroupID, r.slot)
}

// Disconnect ends the events, unless another route has taken them. No page counts as this one's after that.
func (r *Route) Disconnect() error {
	p := r.probes
	p.mu.Lock()
	defer p.mu.Unlock()
	var present probesSlot
	if p.Slots.Lookup(r.cgroupID, &present) != nil || present != r.slot {
		return nil
	}
	return errors.Join(p.Slots.Delete(r.cgroupID), p.outdateRoutes())
}

// StartQueue has the probes queue the events, uses included, unless they do already.
func (r *Route) StartQueue(m *ebpf.Map) error {
	if err := r.Watch(true); err != nil || r.channel.queue != nil {
		return err
	}
	queue, err := mapShared[probesCachebpfQueue](m)
	if err == nil {
		err = r.probes.Queues.Put(r.slot, m)
	}
	if err != nil {
		unmapShared(queue)
		return fmt.Errorf("give the probes a queue: %w", err)
	}
	r.channel.queue, r.channel.shared.Rests, r.channel.shared.CountOnly = queue, 0, 0
	return nil
}

// StopQueue has them only count. Hits are then told by the kernel's own marks, which miss some.
func (r *Route) StopQueue() error {
	c := r.channel
	c.shared.CountOnly = 1
	// The kernel returns once no probe is still writing to the queue.
	if c.queue != nil {
		if err := emptySlot(r.probes.Queues, r.slot); err != nil {
			return err
		}
	}
	unmapShared(c.queue)
	c.queue, c.shared.Head, c.shared.Tail, c.shared.NrVictims, c.shared.TrimRequested = nil, 0, 0, 0, 0
	atomic.StoreUint64(&c.shared.TrackedPages, 0)
	return nil
}

// Close ends the route, and may wait for a disk. Its channel stays open.
func (r *Route) Close() error {
	p := r.probes
	p.glimpses.remove(r)
	err := errors.Join(r.Disconnect(), r.Watch(false), r.channel.uncurbAll(), emptySlot(p.Channels, r.slot), emptySlot(p.Queues, r.slot), r.closeBell())
	r.dropper.mounts.close()
	r.mappings.close()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.wakers, r.slot)
	delete(p.announced, r.slot)
	return err
}

// emptySlot takes a slot's map, if it has one, out of a map of maps.
func emptySlot(maps *ebpf.Map, slot probesSlot) error {
	if err := maps.Delete(slot); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// Adopt starts a walk that queues the folios which the cgroup has cached. The queue must be emptied between its steps.
func (r *Route) Adopt(maxFolios uint64) *Walk {
	programs := r.probes.objects.Programs
	return newWalk(programs[probesProgCachebpfDescend], programs[probesProgCachebpfAdopt], r.cgroup, r.slot, maxFolios)
}

// EndRepeats has the next use of any folio reported, even by a thread that has used no other since.
func (r *Route) EndRepeats() error {
	p := r.probes
	p.mu.Lock()
	defer p.mu.Unlock()
	p.controls.RepeatSalt += 1 << 32
	return p.publishControls()
}

// Check gives each of the channel's victims a verdict: whether it is still cached, and may be dropped.
func (r *Route) Check() error {
	result, err := RunWith(r.probes.objects.Programs[probesProgCachebpfCheck], new(r.slot))
	if err == nil && result != 0 {
		err = errors.New("the route has no channel")
	}
	if err != nil {
		return fmt.Errorf("check victims: %w", err)
	}
	return nil
}

// Drop checks the channel's victims, and drops those that it may. A disk that hangs can block that
// for good, so atDisk gets to run that step. It reports whether the route was disconnected meanwhile.
func (r *Route) Drop(atDisk func(step func()) (closed bool)) error {
	if err := r.Check(); err != nil {
		return err
	}
	if err := r.planPageOut(r.channel.victims()); err != nil {
		return err
	}
	r.dropper.plan(r.channel.victims())
	if atDisk(func() { r.mappings.advise(unix.MADV_PAGEOUT); r.dropper.drop() }) {
		return os.ErrClosed
	}
	r.dropper.settle(r.channel.victims())
	return nil
}

// UncachedAhead estimates how many of the given pages after the cgroup's latest insertion are
// still to be read. It is 0 for a reader that has come to the end of its file, or to a cached part.
func (r *Route) UncachedAhead(pages uint64) (uint64, error) {
	request := probesLookahead{Slot: uint32(r.slot), Pages: uint32(pages), PageShift: uint32(bits.TrailingZeros64(page.Size))}
	uncached, err := RunWith(r.probes.objects.Programs[probesProgCachebpfAhead], &request)
	if err != nil {
		return 0, fmt.Errorf("look ahead of the reader: %w", err)
	}
	return uint64(uncached), nil
}

// Foreign counts the pages of the cgroup that Drop had no way to reach, because
// of their file system, and names that of the latest.
func (r *Route) Foreign() (pages uint64, fileSystem string) {
	evicted := atomic.LoadUint64(&r.channel.shared.ForeignPages)
	if fileSystem = unix.ByteSliceToString(r.channel.shared.ForeignName[:]); r.dropper.unopened > evicted {
		fileSystem = r.dropper.lastUnopened.String()
	}
	return evicted + r.dropper.unopened, fileSystem
}

// Observed counts the pages that Drop left alone, because their file has a lease or is watched for opens.
func (r *Route) Observed() uint64 { return r.dropper.observed }
