// Package tracer loads the probes that feed all of the portable engine's
// attachments, and the programs that check victims against the page cache.
package tracer

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
)

//go:generate clang-19 -target bpfel -mcpu=v3 -O2 -g -Wall -Werror -nostdinc -I../../../../bpf/include -fdebug-compilation-dir=. -c tracer.bpf.c -o tracer.o

//go:embed tracer.o
var object []byte

// Slot is an attachment's number in the tracer. Zero is none.
type Slot uint32

// Tracer is the loaded probes. Nothing of it is pinned: it ends with its process.
type Tracer struct {
	objects *ebpf.Collection
	closers []io.Closer

	mu     sync.Mutex
	wakers map[Slot]func()
	epoch  uint32
}

// Start loads the probes and attaches them.
func Start() (*Tracer, error) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	// The loader would map each variable's section, and keep that map alive past Close.
	spec.Variables = nil
	t := &Tracer{wakers: map[Slot]func(){}}
	if t.objects, err = ebpf.NewCollection(spec); err != nil {
		return nil, fmt.Errorf("load the page cache probes: %w", err)
	}
	if err := t.attach(); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

func (t *Tracer) attach() error {
	for name, program := range t.objects.Programs {
		if program.Type() != ebpf.Tracing {
			continue
		}
		probe, err := link.AttachTracing(link.TracingOptions{Program: program})
		if err != nil {
			return fmt.Errorf("attach the probe %s: %w", name, err)
		}
		t.closers = append(t.closers, probe)
	}
	wakeups, err := ringbuf.NewReader(t.objects.Maps["wakeups"])
	if err != nil {
		return err
	}
	t.closers = append(t.closers, wakeups)
	go t.dispatch(wakeups)
	return nil
}

func (t *Tracer) dispatch(wakeups *ringbuf.Reader) {
	var record ringbuf.Record
	for wakeups.ReadInto(&record) == nil {
		t.mu.Lock()
		if wake := t.wakers[Slot(binary.NativeEndian.Uint32(record.RawSample))]; wake != nil {
			wake()
		}
		t.mu.Unlock()
	}
}

// Close detaches and unloads the probes.
func (t *Tracer) Close() error {
	var err error
	for _, closer := range t.closers {
		err = errors.Join(err, closer.Close())
	}
	t.objects.Close()
	return err
}

// Route sends the events of a cgroup, and of those below it that have no route
// of their own, to the channel that Connect gives the slot. wake, which must not
// block, is called when that channel needs the agent.
func (t *Tracer) Route(cgroupID uint64, wake func()) (Slot, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	slot := Slot(1)
	for t.wakers[slot] != nil {
		slot++
	}
	if limit := t.objects.Maps["channels"].MaxEntries(); uint32(slot) >= limit {
		return 0, fmt.Errorf("the portable engine has %d attachments, its limit; detach one", limit-1)
	}
	err := t.objects.Maps["slots"].Update(cgroupID, slot, ebpf.UpdateNoExist)
	if errors.Is(err, ebpf.ErrKeyExist) {
		return 0, errors.New("the cgroup has a policy under another name; detach that first")
	} else if err != nil {
		return 0, err
	}
	t.wakers[slot] = wake
	return slot, t.outdateRoutes()
}

// Connect gives the slot its channel, in place of any other. When it returns,
// no probe is still writing to the earlier one.
func (t *Tracer) Connect(slot Slot, channel *ebpf.Map) error {
	if err := t.objects.Maps["channels"].Put(slot, channel); err != nil {
		return fmt.Errorf("connect the policy to the probes: %w", err)
	}
	return nil
}

// Unroute undoes Route and Connect.
func (t *Tracer) Unroute(cgroupID uint64, slot Slot) error {
	err := t.objects.Maps["channels"].Delete(slot)
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		err = nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.wakers, slot)
	return errors.Join(err, t.objects.Maps["slots"].Delete(cgroupID), t.outdateRoutes())
}

func (t *Tracer) outdateRoutes() error {
	t.epoch++
	return t.objects.Maps[".data.epoch"].Put(uint32(0), t.epoch)
}
