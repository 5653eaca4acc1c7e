package agent

import (
	"sync"

	"github.com/cachebpf/cachebpf/internal/config"
)

const (
	// minTable is the cache, in bytes, that tables start out for. With it an attachment takes under 1 MiB.
	minTable = 20 << 20
	// fixedBytes is about what an attachment takes beside its tables.
	fixedBytes = 600 << 10
)

// demand is what the size of a policy's tables depends on, in pages of cache.
type demand struct {
	// size is that of the tables now, or 0, and ceiling the most that the cgroup can cache.
	size, cached, ceiling uint64
}

// wanted leaves the cache much room to grow, since each new size costs a load of the policy.
func (d demand) wanted() uint64 {
	wanted := max(3*d.cached, pages(minTable))
	if d.cached >= d.size/2 {
		wanted = max(wanted, 2*d.size)
	}
	if d.cached > pages(minTable)/2 && wanted >= d.ceiling/2 {
		return d.ceiling
	}
	return min(wanted, d.ceiling)
}

// within returns the size to take if the budget pays for so many pages. Beyond what the
// cache needs now it takes at most half of what is left. The least size is never refused.
func (d demand) within(affordable uint64) uint64 {
	modest := max(d.cached*5/4, (affordable+d.size)/2)
	return min(d.wanted(), max(min(modest, affordable), pages(minTable)))
}

// budget shares out limits.max_memory.
type budget struct {
	mu sync.Mutex
	// limit is the last that the config gave.
	limit uint64
	// taken has the bytes of each attachment and each watch.
	taken map[any]uint64
}

func newBudget() *budget {
	return &budget{limit: config.Default().Limits.MaxMemoryBytes, taken: map[any]uint64{}}
}

// reload leaves the limit as it is while the config is broken, which each attach reports.
func (b *budget) reload() {
	if cfg, err := config.Load(config.Path); err == nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.limit = cfg.Limits.MaxMemoryBytes
	}
}

func (b *budget) currentLimit() uint64 {
	b.reload()
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.limit
}

// grant returns the size for an attachment's next tables, and sets their memory aside until record.
func (b *budget) grant(a *attachment, d demand, bytesPerPage uint64) uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	size := d.within(less(b.freeFor(a), fixedBytes) / max(bytesPerPage, 1))
	b.taken[a] = max(b.taken[a], fixedBytes+size*bytesPerPage)
	return size
}

// reserve sets so many bytes aside for a watch until record, if there are as many.
func (b *budget) reserve(w *watch, bytes uint64) bool {
	b.reload()
	b.mu.Lock()
	defer b.mu.Unlock()
	if bytes > b.freeFor(w) {
		return false
	}
	b.taken[w] = max(b.taken[w], bytes)
	return true
}

// freeFor is what all others have left. It needs mu.
func (b *budget) freeFor(taker any) uint64 {
	free := b.limit
	for other, bytes := range b.taken {
		if other != taker {
			free = less(free, bytes)
		}
	}
	return free
}

// record notes what an attachment or a watch really takes.
func (b *budget) record(taker any, bytes uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.taken[taker] = bytes; bytes == 0 {
		delete(b.taken, taker)
	}
}
