package pagecache

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

// MaxVictims is the most folios that one run of a policy can name.
const MaxVictims = uint64(len(probesCachebpfQueue{}.Victims))

// epochsPerTurnover is the least that a cache has; an epoch's pages are a power of two.
const epochsPerTurnover = 32

// queueSection has the length of the queues, in each object that uses them.
const queueSection = ".rodata.queue"

// QueueBytes is the kernel memory of a queue on this host.
func QueueBytes() uint64 { return queueBytes(queueEvents(cgroup.CPUs())) }

func queueBytes(events uint32) uint64 {
	return uint64(unsafe.Offsetof(probesCachebpfQueue{}.Events)) + uint64(events)*uint64(unsafe.Sizeof(probesCachebpfEvent{}))
}

// FitQueue makes an object, and the map of its queue, suit those of this host.
func FitQueue(object *ebpf.CollectionSpec, queue *ebpf.MapSpec) {
	events := queueEvents(cgroup.CPUs())
	object.Maps[queueSection].Contents = []ebpf.MapKV{{Key: uint32(0), Value: binary.NativeEndian.AppendUint32(nil, events)}}
	queue.ValueSize = uint32(queueBytes(events))
}

// Channel is the memory that the probes, a policy's driver and the agent share.
// bpf/channel.h describes it. Only Counters may be called beside another method.
type Channel struct {
	Map    *ebpf.Map
	shared *probesCachebpfChannel
	// queue is nil while the probes only count. It has only the start of a long one.
	queue *probesCachebpfQueue
}

// Counters are a channel's. All but those of lost events are in pages. Most Hits come only with Route.CountHits.
type Counters struct {
	Hits, Misses, Evictions, FallbackEvictions uint64
	// MissedFolios are how many the Misses came in.
	MissedFolios uint64
	// Deleted are all that have left the cache but for FallbackEvictions.
	Deleted uint64
	// KeptReclaimed are those of FallbackEvictions that the rule keep should have held, and CurbedMisses those of Misses that came while some read-ahead was off.
	KeptReclaimed, CurbedMisses uint64
	// TrackedPages are those that the driver knows now. It has not shown the policy HeldPages of them.
	TrackedPages, HeldPages uint64
	// LostChanges are the insertions and removals that found the queue full, and LostUses the rest.
	LostChanges, LostUses uint64
}

// NewChannel makes one.
func NewChannel() (*Channel, error) {
	return openChannel(newShared("channel", uint64(unsafe.Sizeof(probesCachebpfChannel{}))))
}

// LoadChannel opens the one whose map is pinned at path.
func LoadChannel(path string) (*Channel, error) { return openChannel(ebpf.LoadPinnedMap(path, nil)) }

// NewQueueMap makes the map of a queue.
func NewQueueMap() (*ebpf.Map, error) { return newShared("queue", QueueBytes()) }

// newShared gives the map no types: Linux 6.1 would take it for another kind than the probes expect.
func newShared(name string, bytes uint64) (*ebpf.Map, error) {
	return ebpf.NewMap(&ebpf.MapSpec{
		Name: "cachebpf_" + name, Type: ebpf.Array, KeySize: 4, ValueSize: uint32(bytes), MaxEntries: 1, Flags: unix.BPF_F_MMAPABLE,
	})
}

func mapShared[T any](m *ebpf.Map) (*T, error) {
	memory, err := unix.MmapPtr(m.FD(), 0, nil, unsafe.Sizeof(*new(T)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the policy's channel: %w", err)
	}
	return (*T)(memory), nil
}

func unmapShared[T any](shared *T) {
	if shared != nil {
		_ = unix.MunmapPtr(unsafe.Pointer(shared), unsafe.Sizeof(*shared)) // It fails only for a range that was never mapped.
	}
}

func openChannel(m *ebpf.Map, err error) (*Channel, error) {
	c := &Channel{Map: m}
	if err == nil {
		c.shared, err = mapShared[probesCachebpfChannel](m)
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return c, nil
}

// Close takes nil too.
func (c *Channel) Close() error {
	if c == nil {
		return nil
	}
	unmapShared(c.queue)
	unmapShared(c.shared)
	return c.Map.Close()
}

// Counters returns the counters as they are now.
func (c *Channel) Counters() Counters {
	s, load := c.shared, atomic.LoadUint64
	return Counters{
		Hits: load(&s.Hits) + load(&s.UnqueuedHits), Misses: load(&s.Misses),
		Evictions: load(&s.Evictions), FallbackEvictions: load(&s.FallbackEvictions), Deleted: load(&s.Deleted),
		MissedFolios: load(&s.Misses) - min(load(&s.TailMisses), load(&s.Misses)), KeptReclaimed: load(&s.KeptReclaimed), CurbedMisses: load(&s.CurbedMisses),
		TrackedPages: load(&s.TrackedPages), HeldPages: load(&s.HeldPages),
		LostChanges: load(&s.LostEvents), LostUses: load(&s.LostUses),
	}
}

// PinnedCounters returns those of the channel whose map is pinned at path.
func PinnedCounters(path string) (Counters, error) {
	copied, err := copyChannel(path)
	if err != nil {
		return Counters{}, err
	}
	return copied.Counters(), nil
}

func copyChannel(path string) (*Channel, error) {
	m, err := ebpf.LoadPinnedMap(path, nil)
	if err != nil {
		return nil, fmt.Errorf("open the policy's channel: %w", err)
	}
	defer m.Close()
	copied := &Channel{shared: new(probesCachebpfChannel)}
	if uintptr(m.ValueSize()) != unsafe.Sizeof(*copied.shared) {
		return nil, errors.New("the policy's channel is another release's")
	}
	return copied, m.Lookup(uint32(0), unsafe.Pointer(copied.shared))
}

// AddLost counts events that never came to the channel.
func (c *Channel) AddLost(changes, uses uint64) {
	atomic.AddUint64(&c.shared.LostEvents, changes)
	atomic.AddUint64(&c.shared.LostUses, uses)
}

// Progress returns how many events have ever been queued, and how many of them consumed.
func (c *Channel) Progress() (queued, consumed uint64) {
	return atomic.LoadUint64(&c.shared.Head), atomic.LoadUint64(&c.shared.Tail)
}

// Faults returns the policy's calls with a bad handle or list, and whether it has used up its loop steps.
func (c *Channel) Faults() (invalidCalls uint32, outOfSteps bool) {
	return c.shared.InvalidCalls, c.shared.OutOfSteps != 0
}

// Thin says whether the policy is spared most uses of its hot pages, as bpf/heat.h describes. They still count as hits.
func (c *Channel) Thin(thin bool) {
	if c.shared.EpochShift = 0; thin {
		c.shared.EpochShift = 1
	}
}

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

// Rest has the probes do no more than count insertions and removals. That is for a channel with neither a queue nor a sample.
func (c *Channel) Rest(rests bool) {
	if c.shared.Rests = 0; rests {
		c.shared.Rests = 1
	}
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

// StopBell has a channel that sleeps by the Bell wake the route's function again. It reports false if it is awake.
func (c *Channel) StopBell() bool {
	return atomic.CompareAndSwapUint32(&c.shared.Asleep, uint32(probesCachebpfSleepCACHEBPF_ASLEEP_BY_BELL), uint32(probesCachebpfSleepCACHEBPF_ASLEEP))
}

// Victims counts the folios that the policy has proposed.
func (c *Channel) Victims() int { return int(min(uint64(c.shared.NrVictims), MaxVictims)) }

func (c *Channel) victims() []victim { return c.queue.Victims[:c.Victims()] }
