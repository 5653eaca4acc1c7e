package kernel

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

// steering follows and pauses the driver's steering of read-ahead, from one policy to the next.
type steering struct {
	// trimming is nil for a policy that leaves read-ahead alone.
	trimming *ebpf.Map
	// earlier are the pages that the policies before it have held back.
	earlier uint64
}

// open takes up the policy that is pinned in dir, and ends any pause.
func (s *steering) open(dir pins.Dir) {
	s.earlier = s.pages()
	_ = s.trimming.Close()                                                   // It fails only if it is closed already.
	s.trimming, _ = ebpf.LoadPinnedMap(dir.MapPath(driver.TrimmingMap), nil) // Without it, the estimate leaves read-ahead out.
	_ = s.pause(false)                                                       // An array has its first element.
}

func (s *steering) read() (t driver.Trimming) {
	if s.trimming != nil {
		_ = s.trimming.Lookup(uint32(0), &t) // As in open.
	}
	return t
}

func (s *steering) pages() uint64 { return s.earlier + s.read().Pages }

func (s *steering) pause(paused bool) error {
	t := s.read()
	if s.trimming == nil || paused == (t.Paused != 0) {
		return nil
	}
	t.Paused ^= 1
	if err := s.trimming.Put(uint32(0), t); err != nil {
		return fmt.Errorf("pause or resume the steering of read-ahead: %w", err)
	}
	return nil
}

func (s *steering) close() error { return errors.Join(s.pause(false), s.trimming.Close()) }
