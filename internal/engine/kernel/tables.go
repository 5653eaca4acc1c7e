package kernel

import (
	"fmt"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// budgetFile has the bytes that the kernel may take for all policies' tables.
	budgetFile = "memory.cachebpf.budget"
	// minFixedBytes is the least cache that fixed tables are made for, if the limits allow as much.
	minFixedBytes = 256 << 20
	// One policy's fixed tables take at most one part in so many of the budget.
	fixedShare = 8
)

// allow lets the kernel's tables grow by so many bytes in all.
func (e *Engine) allow(bytes uint64) error {
	// The kernel takes 0 for its own default.
	if err := cgroup.Write(cgroup.Root, budgetFile, max(e.tables.Load()+e.allowance.Bytes()+bytes, page.Size)); err != nil {
		return fmt.Errorf("give the kernel limits.max_memory: %w", err)
	}
	return nil
}

// renewAllowance gives the kernel half of what is left of the budget. It cannot ask when it needs more.
func (e *Engine) renewAllowance() error {
	e.allowance.Set(0)
	e.allowance.Set(e.budget.Left(budget.Wanted) / 2)
	return e.allow(0)
}

// sizeTables leaves out the tables that the kernel stands in for, and returns the cache
// size for the rest. Those cannot grow, and an inherited limit says little about the cache.
func sizeTables(linked *bpf.Linked, spec engine.Spec, budgetBytes uint64) (pages uint64) {
	for _, table := range driver.HistoryTables {
		linked.Omit(table)
	}
	perPage := linked.BytesPerPage()
	if perPage == 0 {
		return 0
	}
	expected := cgroup.OwnLimit(spec.Cgroup)
	if expected == cgroup.Unlimited {
		cached, _ := cgroup.CachedBytes(spec.Cgroup) // The attach reports a cgroup that has gone.
		expected = max(2*cached, minFixedBytes)
	}
	pages = engine.TablePages(min(expected, cgroup.Limit(spec.Cgroup)), spec.MaxPages)
	return min(pages, budgetBytes/fixedShare/perPage)
}
