package pagecache

import (
	"errors"
	"fmt"
	"math/bits"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/page"
)

// Fate is what happened to a page of a Sample.
type Fate uint8

// The fates, which bpf/sample.h describes.
const (
	PageInserted      = Fate(probesSampleKindSAMPLE_INSERTED)
	PageRead          = Fate(probesSampleKindSAMPLE_READ)
	PageWritten       = Fate(probesSampleKindSAMPLE_WRITTEN)
	PageEvicted       = Fate(probesSampleKindSAMPLE_EVICTED)
	PageDeleted       = Fate(probesSampleKindSAMPLE_DELETED)
	PageCached        = Fate(probesSampleKindSAMPLE_CACHED)
	PageEvictedMapped = Fate(probesSampleKindSAMPLE_EVICTED_MAPPED)
	PageReadOften     = Fate(probesSampleKindSAMPLE_HOT_READ)
	// These two are insertions while no use is watched, and stand for the page's first use too.
	PageInsertedToRead  = Fate(probesSampleKindSAMPLE_INSERTED_TO_READ)
	PageInsertedToWrite = Fate(probesSampleKindSAMPLE_INSERTED_TO_WRITE)
	pageDropped         = Fate(probesSampleKindSAMPLE_DROPPED)
	unpaidUses          = Fate(probesSampleKindSAMPLE_UNPAID_USES)
)

// ReadsOfHotPage is how many reads a PageReadOften stands for.
const ReadsOfHotPage = int(probesSampleThinningHOT_TOLD_ONE_IN)

// Sampled is an event of one page, which is known by a hash.
type Sampled struct {
	Page uint32
	Fate Fate
	// Dropped says of a PageEvicted that the agent did it, so that Linux will count no refault.
	Dropped bool
}

// maxSampled bounds the events that wait for their taker, which may be loading a policy.
const maxSampled = 1 << 15

// Sample has all that happens to a few of a cgroup's pages. Only Tallies and Wasteful may be called beside another method.
type Sample struct {
	slot             probesSlot
	events           *Feed
	samplings, rings *ebpf.Map
	// pick has the source report the pages that are cached, or for 0 no more pages. release ends its part.
	pick    func(oneIn uint64) error
	release func() error

	// mu guards the rest against the feed.
	mu      sync.Mutex
	shift   uint8
	waiting []Sampled
	// hasEvicted says that there has been an eviction since Start.
	hasEvicted bool
	// dropped counts the events that found waiting full.
	dropped uint64
	tallies tallies
	unused  unusedPages
	waste   waste
}

func fitSampleRings(spec *ebpf.CollectionSpec) {
	spec.Maps[probesMapSampleRings].InnerMap.MaxEntries = sampleRingBytes()
}

func sampleRingBytes() uint32 { return uint32(max(32<<10, page.Size)) }

// SampleBytes is the kernel memory of a Sample: its ring, and the pages in front of that.
func SampleBytes() uint64 { return uint64(sampleRingBytes()) + 4*page.Size }

// open has ready called when a batch of events has come.
func (s *Sample) open(ready func()) error {
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Name: "cachebpf_sample", Type: ebpf.RingBuf, MaxEntries: sampleRingBytes()})
	if err != nil {
		return fmt.Errorf("make the sample's ring: %w", err)
	}
	defer ring.Close()
	s.tallies, s.unused, s.waste = tallies{}, unusedPages{}, waste{}
	// This keeps the ring empty, whatever the taker is doing.
	s.events, err = StartFeed(ring, func(event []byte) {
		if s.keep((*probesSampleEvent)(unsafe.Pointer(&event[0]))) {
			ready()
		}
	})
	if err != nil {
		return fmt.Errorf("make the sample's ring: %w", err)
	}
	if err := s.rings.Put(s.slot, ring); err != nil {
		return errors.Join(fmt.Errorf("connect the sample's ring: %w", err), s.events.Close())
	}
	return nil
}

// keep reports whether a batch is waiting, or the first eviction has come.
func (s *Sample) keep(e *probesSampleEvent) bool {
	const batch = 256
	s.mu.Lock()
	defer s.mu.Unlock()
	fate, most := Fate(e.Kind), 2*maxSampled
	if fate == PageRead || fate == PageReadOften || fate == PageWritten {
		most = maxSampled
	}
	dropped := fate == pageDropped
	if dropped {
		fate = PageEvicted
	}
	isFirst := fate == PageEvicted && !s.hasEvicted
	s.hasEvicted = s.hasEvicted || isFirst
	switch s.tallies.count(e); {
	case fate == unpaidUses:
		return false
	case e.Shift != s.shift:
	case len(s.waiting) < most:
		for run := range uint64(e.Runs) {
			page := Sampled{uint32(hash(hash(e.File) + uint64(e.FirstRun) + run)), fate, dropped}
			wasted := s.unused.wasted(page)
			if s.waiting = append(s.waiting, page); wasted {
				s.tallies.waste(e)
			}
			if fate == PageEvicted {
				s.waste.note(IDOf(e.File), wasted)
			}
		}
	case most > maxSampled:
		s.dropped++
	}
	return len(s.waiting) >= batch || isFirst
}

// Sampling says what a Sample has.
type Sampling struct {
	// OneIn is a power of two.
	OneIn uint64
	// Each insertion pays for reporting UsesPerInsertion uses, of which MostUses can be saved up.
	UsesPerInsertion, MostUses uint64
	// Exact has the probes report each read of a hot page.
	Exact bool
}

// Start begins the sample anew. The pages that are cached come first, as PageCached.
func (s *Sample) Start(how Sampling) error {
	s.mu.Lock()
	clear(s.unused)
	s.shift, s.waiting, s.dropped, s.hasEvicted = uint8(bits.TrailingZeros64(how.OneIn)), nil, 0, false
	s.mu.Unlock()
	if err := s.samplings.Put(s.slot, probesSampling{
		On: true, Exact: how.Exact, Shift: s.shift, UsesLeft: how.MostUses, UsesPerInsertion: how.UsesPerInsertion, MostUses: how.MostUses,
	}); err != nil {
		return fmt.Errorf("start the sample: %w", err)
	}
	return s.pick(how.OneIn)
}

// Stop spares the cgroup and the taker the events until the next Start.
func (s *Sample) Stop() {
	_ = s.samplings.Put(s.slot, probesSampling{}) // An array has each of its slots.
	_ = s.pick(0)                                 // The cgroup or its policy may have gone first.
	s.Take()
}

// Flush makes Take give all that has happened so far, and not only whole batches.
func (s *Sample) Flush() { s.events.Flush() }

// Take returns the events since the last call. lost counts the insertions and removals that there was no room for, since Start.
func (s *Sample) Take() (events []Sampled, lost uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var sampling probesSampling
	_ = s.samplings.Lookup(s.slot, &sampling) // As in Stop.
	events, s.waiting = s.waiting, make([]Sampled, 0, min(len(s.waiting), 1024))
	return events, s.dropped + uint64(sampling.Lost)
}

// Close ends the sample.
func (s *Sample) Close() error {
	s.Stop()
	return errors.Join(emptySlot(s.rings, s.slot), s.events.Close(), s.release())
}

// Sample opens the route's sample, which has to be closed before the route. adopt, which must not
// block, is called when the route's owner should call Adopt, for that finds the pages that are cached.
func (r *Route) Sample(ready, adopt func()) (*Sample, error) {
	s := &Sample{
		slot: r.slot, samplings: r.probes.Samplings, rings: r.probes.SampleRings,
		release: func() error { return nil },
		pick: func(oneIn uint64) error {
			if oneIn > 0 {
				adopt()
			}
			return nil
		},
	}
	return s, s.open(ready)
}
