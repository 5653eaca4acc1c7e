package pagecache

import (
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// MaxVictims is the most folios that one run of a policy can name.
const MaxVictims = uint64(len(probesCachebpfChannel{}.Victims))

// epochsPerTurnover is the least that a cache has; an epoch's pages are a power of two.
const epochsPerTurnover = 32

// Channel is the memory that the probes, a policy's driver and the agent share.
// bpf/channel.h describes it.
type Channel struct {
	m      *ebpf.Map
	shared *probesCachebpfChannel
	mapped uintptr
}

// Counters are a channel's. All but those of lost events are in pages.
type Counters struct {
	Hits, Misses, Evictions, FallbackEvictions uint64
	// TrackedPages are those that the driver knows now. It has not shown the policy HeldPages of them.
	TrackedPages, HeldPages uint64
	// LostChanges are the insertions and removals that found the queue full, and LostUses the rest.
	LostChanges, LostUses uint64
}

// OpenChannel maps a channel, which then owns m.
func OpenChannel(m *ebpf.Map) (*Channel, error) {
	// The events are BPF's alone, and would count as this process's memory.
	return openChannel(m, unsafe.Offsetof(probesCachebpfChannel{}.Events))
}

func openChannel(m *ebpf.Map, bytes uintptr) (*Channel, error) {
	memory, err := unix.MmapPtr(m.FD(), 0, nil, bytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map the policy's channel: %w", err), m.Close())
	}
	return &Channel{m, (*probesCachebpfChannel)(memory), bytes}, nil
}

// PrepareChannel makes a policy's channel one that the probes accept.
func PrepareChannel(spec *ebpf.MapSpec) {
	// Linux 6.1 takes two maps for different kinds if only one of them has types.
	spec.Key, spec.Value = nil, nil
}

// Close unmaps the channel.
func (c *Channel) Close() error {
	return errors.Join(unix.MunmapPtr(unsafe.Pointer(c.shared), c.mapped), c.m.Close())
}

// Counters returns the counters as they are now.
func (c *Channel) Counters() Counters {
	s, load := c.shared, atomic.LoadUint64
	return Counters{
		Hits: load(&s.Hits) + load(&s.UnqueuedHits), Misses: load(&s.Misses),
		Evictions: load(&s.Evictions), FallbackEvictions: load(&s.FallbackEvictions),
		TrackedPages: load(&s.TrackedPages), HeldPages: load(&s.HeldPages),
		LostChanges: load(&s.LostEvents), LostUses: load(&s.LostUses),
	}
}

// Inherit adds the events that an earlier channel has counted.
func (c *Channel) Inherit(earlier Counters) {
	s, add := c.shared, atomic.AddUint64
	add(&s.Hits, earlier.Hits)
	add(&s.Misses, earlier.Misses)
	add(&s.Evictions, earlier.Evictions)
	add(&s.FallbackEvictions, earlier.FallbackEvictions)
	add(&s.LostEvents, earlier.LostChanges)
	add(&s.LostUses, earlier.LostUses)
}

// Progress returns how many events have ever been queued, and how many of them consumed.
func (c *Channel) Progress() (queued, consumed uint64) {
	return atomic.LoadUint64(&c.shared.Head), atomic.LoadUint64(&c.shared.Tail)
}

// Faults returns the policy's calls with a bad handle or list, and whether it has used up its loop steps.
func (c *Channel) Faults() (invalidCalls uint32, outOfSteps bool) {
	return c.shared.InvalidCalls, c.shared.OutOfSteps != 0
}

// CountOnly spares a policy that evicts nothing all events. Hits are then told by the kernel's own marks, which miss some.
func (c *Channel) CountOnly() { c.shared.CountOnly = 1 }

// Thin spares the policy most uses of its hot pages, as bpf/heat.h describes. They still count as hits.
func (c *Channel) Thin() { c.shared.EpochShift = 1 }

// SetCapacity tells the policy how many pages its cache can hold.
func (c *Channel) SetCapacity(pages uint64) {
	if c.shared.Capacity = pages; c.shared.EpochShift != 0 {
		c.shared.EpochShift = uint8(max(bits.Len64(pages/epochsPerTurnover), 2) - 1)
	}
}

// ReadAhead returns the most pages that one thread may insert in one go, judging by the recent past.
// That figure then fades by so many pages, or by half at most, until the probes raise it again.
func (c *Channel) ReadAhead(fade uint64) uint64 {
	pages := atomic.LoadUint32(&c.shared.ReadAhead)
	atomic.CompareAndSwapUint32(&c.shared.ReadAhead, pages, pages-uint32(min(fade, uint64(pages/2))))
	return uint64(pages)
}

// TrimRequested reports whether the policy has pages that it wants dropped with no shortage of memory.
func (c *Channel) TrimRequested() bool { return c.shared.TrimRequested != 0 }

// ClearTrimRequest comes before a trim, during which the policy may ask again.
func (c *Channel) ClearTrimRequest() { c.shared.TrimRequested = 0 }

// Sleep asks to be woken, by the route's Bell or its function, once credit pages have
// been inserted or the queue is filling. If either has happened already, the next event does it.
func (c *Channel) Sleep(credit int64, byBell bool) {
	how := probesCachebpfSleepCACHEBPF_ASLEEP
	if byBell {
		how = probesCachebpfSleepCACHEBPF_ASLEEP_BY_BELL
	}
	atomic.StoreInt64(&c.shared.Credit, credit)
	atomic.StoreUint32(&c.shared.Asleep, uint32(how))
}

// Victims counts the folios that the policy has proposed.
func (c *Channel) Victims() int { return len(c.victims()) }

func (c *Channel) victims() []victim {
	return c.shared.Victims[:min(uint64(c.shared.NrVictims), MaxVictims)]
}
