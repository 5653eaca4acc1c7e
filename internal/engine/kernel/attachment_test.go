package kernel

import (
	"testing"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// The portable engine draws on the same budget.
func TestTheLastAttachmentLeavesAllOfTheBudget(t *testing.T) {
	b := &budget.Budget{Limit: func() uint64 { return 64 << 20 }}
	a := New(b).newAttachment(engine.Spec{})
	a.memory.Set(1 << 20)
	a.countTables(2 << 20)
	a.engine.allowance.Set(16 << 20)
	if err := a.Close(); err != nil || b.Taken() != 0 {
		t.Errorf("%d bytes are still taken; %v", b.Taken(), err)
	}
}
