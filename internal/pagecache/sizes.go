package pagecache

import (
	"math/bits"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	cacheLine = 64
	// With so many entries for each CPU, under 1% of the running threads share one.
	threadsPerCPU, leastThreads = 128, 512
	// A queue holds what comes while the agent wakes up. More would not help: past that, the agent's pace is the limit.
	eventsPerCPU, leastEvents, mostEvents = 1024, len(probesCachebpfQueue{}.Events), 1 << 16
	// The table of hot pages takes at most this part of the budget. At the default, that covers a sixth to a third of RAM.
	heatsBudgetOneIn, leastHeatBytes, mostHeatBytes = 64, 512 << 10, 1 << 30
)

// sizes are those of the probes' tables. All are powers of two.
type sizes struct{ tapBytes, threads, heatLines uint32 }

func sizesFor(cpus int, budgetBytes uint64) sizes {
	heatBytes := min(max(budgetBytes/heatsBudgetOneIn, leastHeatBytes), mostHeatBytes)
	return sizes{
		tapBytes:  uint32(page.Size),
		threads:   powerOfTwoFrom(max(threadsPerCPU*cpus, leastThreads)),
		heatLines: 1 << (bits.Len64(heatBytes/cacheLine) - 1),
	}
}

func queueEvents(cpus int) uint32 {
	return powerOfTwoFrom(min(max(eventsPerCPU*cpus, leastEvents), mostEvents))
}

func powerOfTwoFrom(least int) uint32 { return 1 << bits.Len(uint(least-1)) }
