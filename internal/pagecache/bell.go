package pagecache

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
)

// Bell is a route's own way to wake one thread. That is quicker than the
// wake-up that all routes share, and says on which CPU the cgroup is reading.
type Bell struct {
	rings  *ringbuf.Reader
	record ringbuf.Record
}

// Bell returns the route's bell, which it makes on first use and closes with the
// route. Unlike the route's other methods, this one may be called at any time.
func (r *Route) Bell() (*Bell, error) {
	r.bellMu.Lock()
	defer r.bellMu.Unlock()
	if r.closed {
		return nil, os.ErrClosed
	}
	if r.bell != nil {
		return r.bell, nil
	}
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Name: "cachebpf_bell", Type: ebpf.RingBuf, MaxEntries: uint32(pageSize)})
	if err != nil {
		return nil, fmt.Errorf("make a bell: %w", err)
	}
	defer ring.Close()
	rings, err := ringbuf.NewReader(ring)
	if err != nil {
		return nil, fmt.Errorf("make a bell: %w", err)
	}
	if err := r.probes.Bells.Put(r.slot, ring); err != nil {
		return nil, errors.Join(fmt.Errorf("connect a bell to the probes: %w", err), rings.Close())
	}
	r.bell = &Bell{rings: rings}
	return r.bell, nil
}

func (r *Route) closeBell() error {
	r.bellMu.Lock()
	defer r.bellMu.Unlock()
	if r.closed = true; r.bell == nil {
		return nil
	}
	return errors.Join(r.probes.Bells.Delete(r.slot), r.bell.rings.Close())
}

// Wait returns the CPU that rang, or an error at the deadline and once the route is closed.
func (b *Bell) Wait(deadline time.Time) (cpu int, err error) {
	b.rings.SetDeadline(deadline)
	if err := ReadRing(b.rings, &b.record); err != nil {
		return 0, err
	}
	return int(binary.NativeEndian.Uint32(b.record.RawSample)), nil
}
