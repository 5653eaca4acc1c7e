// Package channel maps the memory that an attachment of the portable engine
// shares with its BPF programs. The layout is that of the SDK's channel.h.
package channel

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
)

// MapName is the channel's name in a policy's object.
const MapName = "cachebpf_channel"

// MaxVictims is the most folios that one run of a policy can name.
const MaxVictims = 1024

// Verdict says what becomes of a victim.
type Verdict uint32

// The verdicts. All but Drop leave the folio cached.
const (
	Drop Verdict = iota
	Mapped
	Spared
	// Gone has the policy forget the folio, which leaves it to the kernel.
	Gone
)

// Victim is a folio that the policy proposes.
type Victim struct {
	_, _         uint64
	Index, Pages uint32
	File         File
	Verdict      Verdict
}

// File is what it takes to open a file by handle.
type File struct {
	Inode Inode
	// Device is in the kernel's own encoding.
	Device, Generation uint32
	// Magic is the file system's type.
	Magic uint32
}

// Inode is a 64-bit number that is only aligned to 32 bits, so that File has no padding.
type Inode [2]uint32

// Number returns the inode's number.
func (i Inode) Number() uint64 { return uint64(i[1])<<32 | uint64(i[0]) }

// Channel is the start of struct cachebpf_channel; the events are BPF's alone.
type Channel struct {
	Head              atomic.Uint64
	Credit            atomic.Int64
	LostHits          atomic.Uint64
	LostEvents        atomic.Uint64
	Misses            atomic.Uint64
	FallbackEvictions atomic.Uint64
	Asleep            atomic.Uint32
	_                 [3]uint32

	Tail          atomic.Uint64
	Capacity      atomic.Uint64
	Hits          atomic.Uint64
	Evictions     atomic.Uint64
	TrackedPages  atomic.Uint64
	InvalidCalls  atomic.Uint32
	OutOfSteps    atomic.Uint32
	TrimRequested atomic.Uint32
	nrVictims     uint32
	HeldPages     atomic.Uint64

	victims [MaxVictims]Victim
}

// Open maps a channel. It stays valid after m is closed, until Close.
func Open(m *ebpf.Map) (*Channel, error) {
	memory, err := unix.MmapPtr(m.FD(), 0, nil, unsafe.Sizeof(Channel{}), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the policy's channel: %w", err)
	}
	return (*Channel)(memory), nil
}

// Close unmaps the channel.
func (c *Channel) Close() error {
	return unix.MunmapPtr(unsafe.Pointer(c), unsafe.Sizeof(*c))
}

// Victims returns the policy's proposals, in place.
func (c *Channel) Victims() []Victim {
	return c.victims[:min(c.nrVictims, MaxVictims)]
}

// Counters returns the counters of Stats.
func (c *Channel) Counters() engine.Stats {
	return engine.Stats{
		Hits:              c.Hits.Load() + c.LostHits.Load(),
		Misses:            c.Misses.Load(),
		Evictions:         c.Evictions.Load(),
		FallbackEvictions: c.FallbackEvictions.Load(),
		TrackedPages:      c.TrackedPages.Load(),
	}
}
