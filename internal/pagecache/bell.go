package pagecache

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/cachebpf/cachebpf/internal/page"
)

const maxRuntimeStall = 100 * time.Millisecond

// runtimeAlarm does nothing but be due. In Go 1.26, a collection that stops the world can miss a goroutine
// that is just entering a system call. The whole process then stands still until that call returns, or any timer is due.
var runtimeAlarm = time.AfterFunc(maxRuntimeStall, func() {})

// Bell is a route's own way to wake one thread. That is quicker than the
// wake-up that all routes share, and says on which CPU the cgroup is reading.
type Bell struct {
	rings  *ringbuf.Reader
	record ringbuf.Record
}

// Bell returns the route's bell, which it makes on first use and closes with the route.
func (r *Route) Bell() (*Bell, error) {
	if r.bell != nil {
		return r.bell, nil
	}
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Name: "cachebpf_bell", Type: ebpf.RingBuf, MaxEntries: uint32(page.Size)})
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
	if r.bell == nil {
		return nil
	}
	return errors.Join(r.probes.Bells.Delete(r.slot), r.bell.rings.Close())
}

// Wait returns the CPU that rang, or an error at the deadline and after Interrupt.
func (b *Bell) Wait(deadline time.Time) (cpu int, err error) {
	b.rings.SetDeadline(deadline)
	if b.record.Remaining == 0 {
		runtimeAlarm.Reset(maxRuntimeStall)
	}
	if err := b.rings.ReadInto(&b.record); err != nil {
		return 0, err
	}
	return int(binary.NativeEndian.Uint32(b.record.RawSample)), nil
}

// Interrupt ends the present Wait, or else the next. Any goroutine may call it.
func (b *Bell) Interrupt() { _ = b.rings.Flush() } // It fails only once the route is closed.
