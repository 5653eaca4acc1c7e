package pagecache

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

// sampleFile tells the kernel engine how many of a cgroup's pages to trace.
const sampleFile = "memory.cachebpf.sample"

// CheckTracer returns an error unless the kernel engine can give samples of a cgroup.
func CheckTracer(cgroup string) error {
	if _, err := os.Stat(filepath.Join(cgroup, sampleFile)); err != nil {
		return errors.New(`this kernel's cachebpf is too old to sample pages; boot a new one from ` +
			"`make kernel-deb`" + `, or set engine = "portable" in the config`)
	}
	return nil
}

// Tracer takes samples from the kernel engine, which needs no probes. It is loaded
// for as long as one is open. Its zero value is ready, and it is safe for concurrent use.
type Tracer struct {
	mu      sync.Mutex
	objects *ebpf.Collection
	link    link.Link
	slots   map[probesSlot]bool
}

// Sample opens that of a cgroup which has a policy on the kernel engine.
func (t *Tracer) Sample(dir string, cgroupID uint64) (*Sample, error) {
	if err := CheckTracer(dir); err != nil {
		return nil, err
	}
	s, err := t.reserve(cgroupID)
	if err != nil {
		return nil, err
	}
	s.pick = func(oneIn uint64) error { return cgroup.Write(dir, sampleFile, oneIn) }
	s.release = func() error {
		err := s.pick(0)
		// The cgroup or its policy may have gone first.
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) || errors.Is(err, fs.ErrPermission) {
			err = nil
		}
		return errors.Join(err, t.free(cgroupID, s.slot))
	}
	if err := s.open(); err != nil {
		return nil, errors.Join(err, t.free(cgroupID, s.slot))
	}
	return s, nil
}

func (t *Tracer) reserve(cgroupID uint64) (*Sample, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.slots) == 0 {
		if err := t.load(); err != nil {
			return nil, fmt.Errorf("trace the kernel engine, which needs CONFIG_BPF_EVENTS: %w", err)
		}
	}
	slot := probesSlotFIRST_CHANNEL_SLOT
	for t.slots[slot] {
		slot++
	}
	maps := t.objects.Maps
	if err := maps[tracerMapSlots].Update(cgroupID, slot, ebpf.UpdateNoExist); err != nil {
		return nil, errors.Join(fmt.Errorf("trace the cgroup: %w", err), t.unloadIfUnused())
	}
	t.slots[slot] = true
	return &Sample{slot: slot, samplings: maps[tracerMapSamplings], rings: maps[tracerMapSampleRings]}, nil
}

func (t *Tracer) load() error {
	spec, err := loadTracer()
	if err != nil {
		return err
	}
	fitSampleRings(spec)
	if t.objects, err = ebpf.NewCollection(spec); err != nil {
		return err
	}
	t.link, err = link.AttachRawTracepoint(link.RawTracepointOptions{
		Name: spec.Programs[tracerProgCachebpfTrace].AttachTo, Program: t.objects.Programs[tracerProgCachebpfTrace],
	})
	if t.slots = map[probesSlot]bool{}; err != nil {
		t.objects.Close()
	}
	return err
}

func (t *Tracer) free(cgroupID uint64, slot probesSlot) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.slots, slot)
	return errors.Join(t.objects.Maps[tracerMapSlots].Delete(cgroupID), t.unloadIfUnused())
}

func (t *Tracer) unloadIfUnused() error {
	if len(t.slots) > 0 {
		return nil
	}
	defer t.objects.Close()
	return t.link.Close()
}
