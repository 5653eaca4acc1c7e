// Package budget bounds the kernel memory of all attachments together.
package budget

import (
	"errors"
	"sync"
)

// ErrUsedUp means that a share cannot grow.
var ErrUsedUp = errors.New("the host's memory budget is used up; raise limits.max_memory")

// mostReserved bounds the part of a budget, a quarter, that only Needed shares can have.
const mostReserved = 16 << 20

// Claim says how much of the budget a share may draw on.
type Claim int

const (
	// Wanted is memory that an attachment can do without, such as larger tables. It leaves some for those to come.
	Wanted Claim = iota
	// Needed is memory without which an attachment does not run.
	Needed
	// Spent is memory that is in use already. It is counted whatever the limit.
	Spent
)

// Budget is safe for concurrent use, and so are its shares.
type Budget struct {
	// Limit returns limits.max_memory, as it is now.
	Limit func() uint64

	mu    sync.Mutex
	taken uint64
}

// Share is what one thing takes of a budget.
type Share struct {
	budget *Budget
	bytes  uint64
}

// Share returns an empty one.
func (b *Budget) Share() *Share { return &Share{budget: b} }

// Taken is the sum of all shares.
func (b *Budget) Taken() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.taken
}

// Left is how much the shares can still grow by.
func (b *Budget) Left(claim Claim) uint64 {
	limit := b.limitFor(claim)
	return limit - min(limit, b.Taken())
}

func (b *Budget) limitFor(claim Claim) uint64 {
	switch claim {
	case Needed:
		return b.Limit()
	case Wanted:
		limit := b.Limit()
		return limit - min(limit/4, mostReserved)
	}
	return ^uint64(0)
}

// Resize returns ErrUsedUp, and changes nothing, if the share cannot grow so far.
func (s *Share) Resize(bytes uint64, claim Claim) error {
	b, limit := s.budget, s.budget.limitFor(claim)
	b.mu.Lock()
	defer b.mu.Unlock()
	taken := b.taken - s.bytes + bytes
	if bytes > s.bytes && taken > limit {
		return ErrUsedUp
	}
	b.taken, s.bytes = taken, bytes
	return nil
}

// Set is Resize for memory that is Spent, or freed.
func (s *Share) Set(bytes uint64) { _ = s.Resize(bytes, Spent) } // That is never refused.

// Bytes is the share's size.
func (s *Share) Bytes() uint64 {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	return s.bytes
}
