package pagecache

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	unwatched = probesAttentionUNWATCHED
	glimpsed  = probesAttentionGLIMPSED
	watched   = probesAttentionWATCHED
)

// lingerTime keeps the probes on uses for a holder that is about to come, since a detach waits for every CPU.
const lingerTime = 500 * time.Millisecond

type closers []io.Closer

// Close takes the last first.
func (all closers) Close() (err error) {
	for _, closer := range slices.Backward(all) {
		err = errors.Join(err, closer.Close())
	}
	return err
}

// sight keeps the probes on uses attached only while something holds it, since they slow down every read on the host.
type sight struct {
	attach func() (closers, error)

	mu      sync.Mutex
	holders int
	probes  closers
	closed  bool
}

func (s *sight) hold() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return os.ErrClosed
	}
	if s.holders == 0 {
		if s.probes, err = s.attach(); err != nil {
			return err
		}
	}
	s.holders++
	return nil
}

func (s *sight) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.holders--; s.holders == 0 {
		_, s.probes = s.probes.Close(), nil // Closing a descriptor frees it, whatever is returned.
	}
}

func (s *sight) releaseSoon() { time.AfterFunc(lingerTime, s.release) }

func (s *sight) close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err, s.probes, s.closed = s.probes.Close(), nil, true
	return err
}

// Watch says whether the route gets the uses of its pages. While it does not, its hits are estimated from glimpses.
func (r *Route) Watch(on bool) error {
	if on == r.watching {
		return nil
	}
	if err := r.CountHits(); err != nil {
		return err
	}
	p, attention := r.probes, unwatched
	if on {
		if err := p.sight.hold(); err != nil {
			return fmt.Errorf("attach the probes on reads: %w", err)
		}
		attention = watched
	}
	p.glimpses.noteWatched(r, on)
	r.counting.Lock()
	r.watching = on
	r.counting.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.controls.Attention[r.slot] = uint8(attention); !on {
		p.sight.releaseSoon()
	}
	return p.publishControls()
}

// hitsOf adds up what each CPU has ever counted for a slot.
func (p *Probes) hitsOf(slot probesSlot) (pages uint64, err error) {
	var byCPU []uint64
	if err := p.Hits.Lookup(slot, &byCPU); err != nil {
		return 0, fmt.Errorf("read the count of hits: %w", err)
	}
	for _, count := range byCPU {
		pages += count
	}
	return pages, nil
}

// CountHits brings the channel's Hits up to date. Those of a glimpse come only as a part of its estimate.
func (r *Route) CountHits() error {
	r.counting.Lock()
	defer r.counting.Unlock()
	hits, err := r.probes.hitsOf(r.slot)
	if err != nil {
		return err
	} else if r.watching {
		atomic.AddUint64(&r.channel.shared.UnqueuedHits, hits-r.countedHits)
	}
	r.countedHits = hits
	return nil
}
