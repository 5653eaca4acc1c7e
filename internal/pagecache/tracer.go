package pagecache

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
)

// sampleFile tells the kernel engine how many of a cgroup's pages to trace.
const sampleFile = "memory.cachebpf.sample"

// Tracer takes samples from the kernel engine, which needs no probes. It is safe for concurrent use.
type Tracer struct {
	objects *ebpf.Collection
	link    link.Link

	mu    sync.Mutex
	slots map[probesSlot]bool
}

// OpenTracer loads and attaches its program.
func OpenTracer() (*Tracer, error) {
	spec, err := loadTracer()
	if err != nil {
		return nil, err
	}
	fitSampleRings(spec)
	t := &Tracer{slots: map[probesSlot]bool{}}
	if t.objects, err = ebpf.NewCollection(spec); err == nil {
		t.link, err = link.AttachRawTracepoint(link.RawTracepointOptions{
			Name: spec.Programs[tracerProgCachebpfTrace].AttachTo, Program: t.objects.Programs[tracerProgCachebpfTrace],
		})
		if err == nil {
			return t, nil
		}
		t.objects.Close()
	}
	return nil, fmt.Errorf("trace the kernel engine, which needs CONFIG_BPF_EVENTS: %w", err)
}

// Bytes is its kernel memory, without the samples'.
func (t *Tracer) Bytes() uint64 { return budget.Measure(t.objects.Maps, t.objects.Programs) }

// Close unloads it.
func (t *Tracer) Close() error {
	defer t.objects.Close()
	return t.link.Close()
}

// Sample opens that of a cgroup which has a policy on the kernel engine, in place of any other.
func (t *Tracer) Sample(dir string, cgroupID uint64, ready func()) (*Sample, error) {
	maps := t.objects.Maps
	s := &Sample{samplings: maps[tracerMapSamplings], rings: maps[tracerMapSampleRings]}
	isLatest := func() bool {
		var latest probesSlot
		return maps[tracerMapSlots].Lookup(cgroupID, &latest) == nil && latest == s.slot
	}
	s.pick = func(oneIn uint64) error {
		if !isLatest() {
			return os.ErrClosed
		}
		return cgroup.Write(dir, sampleFile, oneIn)
	}
	s.release = func() error {
		t.mu.Lock()
		defer t.mu.Unlock()
		if delete(t.slots, s.slot); !isLatest() {
			return nil
		}
		return maps[tracerMapSlots].Delete(cgroupID)
	}

	t.mu.Lock()
	for s.slot = probesSlotFIRST_CHANNEL_SLOT; t.slots[s.slot]; {
		s.slot++
	}
	t.slots[s.slot] = true
	err := maps[tracerMapSlots].Put(cgroupID, s.slot)
	if t.mu.Unlock(); err == nil {
		err = s.open(ready)
	}
	if err != nil {
		return nil, errors.Join(err, s.release())
	}
	return s, nil
}
