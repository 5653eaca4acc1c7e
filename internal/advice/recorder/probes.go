package recorder

import (
	"bytes"
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/recording"
	"github.com/cachebpf/cachebpf/internal/engine"
)

//go:generate clang-19 -target bpfel -mcpu=v3 -O2 -g -Wall -Werror -nostdinc -I../../../bpf/include -fdebug-compilation-dir=. -c probes.bpf.c -o probes.o

//go:embed probes.o
var object []byte

// event is struct event.
type event struct {
	file   uint64
	thread [16]byte
	index  uint32
	kind   recording.Kind
	order  uint8
}

// probes watch one cgroup and those below it. Nothing of them is pinned.
type probes struct {
	objects *ebpf.Collection
	events  *ringbuf.Reader
	closers []io.Closer
}

func highestHash(sample uint64) uint64 { return math.MaxUint64 / sample }

// hash is cachebpf_hash().
func hash(value uint64) uint64 {
	value = (value ^ value>>30) * 0xbf58476d1ce4e5b9
	value = (value ^ value>>27) * 0x94d049bb133111eb
	return value ^ value>>31
}

func attachProbes(cgroupID, sample uint64) (*probes, error) {
	if err := engine.CheckBTF(); err != nil {
		return nil, err
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	if err := spec.Variables["highest_hash"].Set(highestHash(sample)); err != nil {
		return nil, err
	}
	const slot uint32 = 1
	spec.Maps["slots"].Contents = []ebpf.MapKV{{Key: cgroupID, Value: slot}}
	p := &probes{}
	if p.objects, err = ebpf.NewCollection(spec); err != nil {
		return nil, fmt.Errorf("load the probes: %w", bpf.ExplainLoad(err))
	}
	if err := p.attach(); err != nil {
		return nil, errors.Join(cmp.Or(engine.CheckRelease(), err), p.close())
	}
	return p, nil
}

func (p *probes) attach() (err error) {
	if p.events, err = ringbuf.NewReader(p.objects.Maps["events"]); err != nil {
		return err
	}
	p.closers = append(p.closers, p.events)
	// Inserts come last, so that none is taken for a read-ahead whose use was missed.
	for _, name := range []string{"record_read", "record_write", "record_delete", "record_insert"} {
		probe, err := link.AttachTracing(link.TracingOptions{Program: p.objects.Programs[name]})
		if err != nil {
			return fmt.Errorf("attach the probe %s: %w", name, err)
		}
		p.closers = append(p.closers, probe)
	}
	return nil
}

func (p *probes) lost() (count uint64, err error) {
	err = p.objects.Maps[".data.lost"].Lookup(uint32(0), &count)
	return count, err
}

func (p *probes) close() (err error) {
	for _, closer := range p.closers {
		err = errors.Join(err, closer.Close())
	}
	p.objects.Close()
	return err
}
