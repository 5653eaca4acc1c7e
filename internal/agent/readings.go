package agent

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/internal/page"
)

// With so many times the cache in inodes and dentries, the headroom leaves most evictions to the kernel.
const crowdingSlab = 2

// readMemory counts the cache anew only now and then, since that costs far more than a step.
func (s *sampler) readMemory() (auto.Memory, error) {
	r, err := s.gauge.Read()
	if err != nil {
		return auto.Memory{}, err
	}
	if time.Since(s.otherAt) > cgroup.LimitsTTL {
		census, err := s.gauge.Census()
		if err != nil {
			return auto.Memory{}, err
		}
		s.census = census
		s.other, s.hostRoom, s.otherAt = page.Less(r.Used, census.Cached), engine.HostRoom()/page.Size, time.Now()
	}
	memory := auto.Memory{Cached: page.Less(r.Used, s.other), Other: s.other, HostRoom: s.hostRoom, Limited: r.Limited()}
	memory.Mapped = s.census.Mapped > s.census.Shared+s.census.Cached/2
	if !r.Contested() {
		memory.Room = min(r.Room, page.Less(engine.HostBytes()/page.Size, r.Used))
	}
	if limit := s.spec.Controls.Cap; limit.IsSet() {
		memory.Room, memory.Limited = min(memory.Room, page.Less(engine.CapBytes(limit, s.spec.Cgroup)/page.Size, memory.Cached)), true
	}
	if s.keepsHeadroom {
		memory.Headroom = headroom.Steady(memory.Cached*page.Size) / page.Size
	}
	s.lastMemory = memory
	return memory, nil
}

// readUsage adds what the memory says to the real counters.
func (s *sampler) readUsage(counts engine.Counts) auto.Usage {
	if s.gauge != nil && counts.Misses != s.usage.last.Misses {
		_, _ = s.readMemory() // The last census will do.
	}
	usage := s.usage.read(counts, s.meter.Total())
	if usage.Refaults = s.census.Refaults; s.census.Spare > 0 {
		usage.Won = cgroup.SwappedBytes(s.spec.Cgroup) / page.Size
	}
	// The portable engine's policies save nothing while the kernel finds the cgroup's share.
	if !s.keepsHeadroom && !s.lastMemory.Limited {
		usage.Won += s.census.Cached
	}
	crowded := s.keepsHeadroom && s.census.Slab > crowdingSlab*s.census.Cached
	usage.KernelFirst = crowded || counts.Reclaimed+counts.Evictions < headroom.Patience(s.census.Spare, s.census.Cached)
	return usage
}
