package pagecache

import (
	"bytes"
	"errors"
	"math"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

// tapBytes hold 300,000 events.
const tapBytes = 16 << 20

// Action is what happened to a page.
type Action uint8

// The actions.
const (
	// Inserted is a page entering the cache, for a read, a write or a read-ahead.
	Inserted Action = iota
	Read
	// Touched is a use through a mapping, as a fault or the mapping's end shows it.
	Touched
	Written
	// FileEnded is the end of a deleted file, and so of all its pages.
	FileEnded
)

// Event is one page's. Several uses of a page in a row by one thread come as one.
type Event struct {
	Action Action
	File   uint64
	Index  uint32
	// Thread is the thread's name. It is valid only during the call that gets the event.
	Thread []byte
	// Foreign says that Route.Drop cannot reach the file, because of its file system.
	Foreign bool
}

// Tap watches a sample of one cgroup's pages, and changes nothing about it.
type Tap struct {
	probes      *Probes
	events      *ringbuf.Reader
	highestHash uint64
}

// OpenTap starts probes that report one page in sample, with all of its events.
func OpenTap(cgroupID, sample uint64) (*Tap, error) {
	s := sizesFor(cgroup.CPUs(), 0)
	s.tapBytes = tapBytes
	p, err := start(s)
	if err != nil {
		return nil, err
	}
	t := &Tap{probes: p, highestHash: math.MaxUint64 / sample}
	if t.events, err = ringbuf.NewReader(p.Tap); err == nil {
		p.closers = append(p.closers, t.events)
		err = p.sight.hold()
	}
	if err == nil {
		p.mu.Lock()
		p.controls.HighestHash, p.controls.Attention[probesSlotTAP_SLOT] = t.highestHash, uint8(watched)
		err = p.direct(cgroupID, probesSlotTAP_SLOT)
		p.mu.Unlock()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return t, nil
}

// Close detaches the probes.
func (t *Tap) Close() error { return t.probes.Close() }

// Lost counts the events that found the tap full. Drain it ten times a second.
func (t *Tap) Lost() (count uint64, err error) {
	err = t.probes.objects.Maps[tapLostSection].Lookup(uint32(0), &count)
	return count, err
}

// Drain passes the events that are there now to take, until that returns false.
func (t *Tap) Drain(take func(Event) bool) error {
	var record ringbuf.Record
	t.events.SetDeadline(time.Now())
	for waiting := t.events.AvailableBytes(); waiting > 0; {
		if err := t.events.ReadInto(&record); errors.Is(err, os.ErrDeadlineExceeded) {
			continue // It ends the pass before, which may have stopped early.
		} else if err != nil {
			return err
		}
		waiting -= unix.BPF_RINGBUF_HDR_SZ + len(record.RawSample)
		if !t.eachPage((*probesTapEvent)(unsafe.Pointer(&record.RawSample[0])), take) {
			break
		}
	}
	return nil
}

func (t *Tap) eachPage(tapped *probesTapEvent, take func(Event) bool) bool {
	folio := &tapped.Event
	has := func(flag probesCachebpfEventFlag) bool { return probesCachebpfEventFlag(folio.Flags)&flag != 0 }
	e := Event{File: folio.File, Foreign: has(probesCachebpfEventFlagCACHEBPF_FOLIO_FOREIGN)}
	switch kind := probesCachebpfEventKind(folio.Kind); {
	case kind == eventInsert:
		e.Action = Inserted
	case kind != eventAccess:
		return take(Event{Action: FileEnded, File: folio.File})
	case has(probesCachebpfEventFlagCACHEBPF_USE_WRITE):
		e.Action = Written
	case has(probesCachebpfEventFlagCACHEBPF_USE_REPEATED):
		return true
	case has(probesCachebpfEventFlagCACHEBPF_FOLIO_MAPPED):
		e.Action = Touched
	default:
		e.Action = Read
	}
	name := unsafe.Slice((*byte)(unsafe.Pointer(&tapped.ThreadName)), unsafe.Sizeof(tapped.ThreadName))
	e.Thread, _, _ = bytes.Cut(name, []byte{0})
	file := hash(folio.File)
	for page := range uint32(1) << folio.Order {
		if e.Index = folio.Index + page; hash(file+uint64(e.Index)) <= t.highestHash && !take(e) {
			return false
		}
	}
	return true
}

// hash is cachebpf_hash(), by which the probes sample single pages.
func hash(value uint64) uint64 {
	value = (value ^ value>>30) * 0xbf58476d1ce4e5b9
	value = (value ^ value>>27) * 0x94d049bb133111eb
	return value ^ value>>31
}
