package pagecache

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Route takes the events of a cgroup, and of those below it that have no route
// of their own, to a Channel. Only one goroutine may use it at a time.
type Route struct {
	probes   *Probes
	slot     probesSlot
	cgroup   string
	cgroupID uint64
	channel  *Channel
	dropper  dropper
	mappings mappings

	bellMu sync.Mutex
	bell   *Bell
	closed bool
}

// Route makes a route from the cgroup with the given directory and id. wake,
// which must not block, is called when the route's channel needs attention.
func (p *Probes) Route(cgroup string, cgroupID uint64, wake func()) (*Route, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	slot := probesSlotFIRST_CHANNEL_SLOT
	for p.wakers[slot] != nil {
		slot++
	}
	if slot >= probesSlotSLOTS {
		return nil, fmt.Errorf("the portable engine has %d attachments, its limit; detach one", len(p.wakers))
	}
	if err := p.Foreigners.Put(slot, probesForeign{}); err != nil {
		return nil, err
	}
	if err := p.watch(cgroupID, slot); err != nil {
		return nil, err
	}
	p.wakers[slot] = wake
	return &Route{
		probes: p, slot: slot, cgroup: cgroup, cgroupID: cgroupID,
		dropper: dropper{mounts: mounts{cgroup: cgroup}, failed: map[file]bool{}},
		mappings: mappings{
			adviser: adviser{processes: map[uint32]int{}, planned: map[uint32][]addresses{}},
			sweep:   sweep{files: map[uint64]*sweptFile{}},
		},
	}, nil
}

// watch needs mu.
func (p *Probes) watch(cgroupID uint64, slot probesSlot) error {
	err := p.Slots.Update(cgroupID, slot, ebpf.UpdateNoExist)
	if errors.Is(err, ebpf.ErrKeyExist) {
		return errors.New("the cgroup has a policy under another name; detach that first")
	} else if err != nil {
		return err
	}
	return p.outdateRoutes()
}

func (p *Probes) outdateRoutes() error {
	p.controls.Epoch++
	return p.publishControls()
}

// CgroupID is the id of the route's cgroup.
func (r *Route) CgroupID() uint64 { return r.cgroupID }

// Connect gives the route its channel, in place of any other. When it returns,
// no probe is still writing to the earlier one.
func (r *Route) Connect(channel *Channel) error {
	if err := r.probes.Channels.Put(r.slot, channel.m); err != nil {
		return fmt.Errorf("connect the policy to the probes: %w", err)
	}
	r.channel = channel
	return nil
}

// Close ends the route. Its channel stays open.
func (r *Route) Close() error {
	p := r.probes
	err := errors.Join(emptySlot(p.Channels, r.slot), r.closeBell())
	go func() { r.dropper.close(); r.mappings.close() }() // They may have to wait for a disk.
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.wakers, r.slot)
	delete(p.announced, r.slot)
	return errors.Join(err, p.Slots.Delete(r.cgroupID), p.outdateRoutes())
}

// emptySlot takes a slot's map, if it has one, out of a map of maps.
func emptySlot(maps *ebpf.Map, slot probesSlot) error {
	if err := maps.Delete(slot); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// Adopt queues the folios that the cgroup has cached, coldest first, in batches. consume must empty the queue.
func (r *Route) Adopt(maxFolios uint64, consume func() error) error {
	programs := r.probes.objects.Programs
	if err := (lruWalk{programs[probesProgCachebpfDescend], programs[probesProgCachebpfAdopt], consume, r.slot, maxFolios}).run(r.cgroup); err != nil {
		return fmt.Errorf("adopt the cache of %s: %w", r.cgroup, err)
	}
	return nil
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
// for good, so atDisk gets to run that step. Meanwhile the route and its channel may be closed, which atDisk reports.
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
	request := probesLookahead{Slot: uint32(r.slot), Pages: uint32(pages), PageShift: uint32(bits.TrailingZeros64(pageSize))}
	uncached, err := RunWith(r.probes.objects.Programs[probesProgCachebpfAhead], &request)
	if err != nil {
		return 0, fmt.Errorf("look ahead of the reader: %w", err)
	}
	return uint64(uncached), nil
}

// Foreign counts the pages of the cgroup that Drop had no way to reach, because
// of their file system, and names that of the latest.
func (r *Route) Foreign() (pages uint64, fileSystem string, err error) {
	var evicted probesForeign
	if err := r.probes.Foreigners.Lookup(r.slot, &evicted); err != nil {
		return 0, "", err
	}
	if fileSystem = unix.ByteSliceToString(evicted.Name[:]); r.dropper.unopened > evicted.Pages {
		fileSystem = r.dropper.lastUnopened.String()
	}
	return evicted.Pages + r.dropper.unopened, fileSystem, nil
}

// Observed counts the pages that Drop left alone, because their file has a lease or is watched for opens.
func (r *Route) Observed() uint64 { return r.dropper.observed }
