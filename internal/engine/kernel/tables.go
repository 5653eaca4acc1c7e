package kernel

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

const (
	// historyFunction gives a policy the kernel's own ghosts and sketch, which grow with the cache.
	historyFunction = "cachebpf_history"
	// minFixedBytes is the least cache that fixed tables are made for, if the limits allow as much.
	minFixedBytes = 256 << 20
	// One policy's fixed tables take at most one part in so many of the budget.
	fixedShare = 8
)

// budgetFile came with historyFunction. The first release's kernel has neither.
var budgetFile = filepath.Join(cgroup.Root, "memory.cachebpf.budget")

func setBudget(bytes uint64) error {
	if bytes == 0 {
		return nil
	}
	file, err := os.OpenFile(budgetFile, os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		_, err = file.WriteString(strconv.FormatUint(bytes, 10))
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		return fmt.Errorf("give the kernel limits.max_memory: %w", err)
	}
	return nil
}

// sizeTables leaves out the tables that the kernel stands in for, and returns the cache
// size for the rest. Those cannot grow, and an inherited limit says little about the cache.
func sizeTables(linked *bpf.Linked, req engine.Request) (pages uint64) {
	if _, err := os.Stat(budgetFile); err == nil && linked.Calls(historyFunction) {
		for _, table := range driver.HistoryTables {
			linked.Omit(table)
		}
	}
	perPage := linked.BytesPerPage()
	if perPage == 0 {
		return 0
	}
	expected := cgroup.OwnLimit(req.Cgroup)
	if expected == cgroup.Unlimited {
		cached, _ := cgroup.CachedBytes(req.Cgroup) // The attach reports a cgroup that has gone.
		expected = max(2*cached, minFixedBytes)
	}
	pages = engine.TablePages(min(expected, cgroup.Limit(req.Cgroup)), req.MaxPages)
	if req.MaxMemory != 0 {
		pages = min(pages, req.MaxMemory/fixedShare/perPage)
	}
	return pages
}
