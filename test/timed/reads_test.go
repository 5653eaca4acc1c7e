//go:build vm

package timed

import (
	"math"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

func TestSkewedReadsOnAnInstantDiskAreNoSlower(t *testing.T) {
	const pages = 256 * mib / guest.PageSize
	file, requests := guest.NewFile(t, guest.TimedDir(t, instant), pages*guest.PageSize), tracetest.Skewed(3, pages).Requests(40_000)
	// All of the run counts, since the harm would be in finding out.
	reads := func(t *testing.T, c guest.Cgroup) func() {
		w := c.Worker(t)
		return func() { w.ReadAgain(t, file, requests, 8) }
	}
	kernel, got := measure(t, "", 32*mib, reads), measure(t, "auto", 32*mib, reads)
	if expectNoSlower(t, got, kernel); got.Changes != 0 || *got.SavedBytes != 0 {
		t.Errorf("got %+v", got)
	}
}

// This also shows whether the prices of events are still right.
func TestALoopsGainAndCostAreTrue(t *testing.T) {
	const size = 48 * mib
	file := guest.NewFile(t, guest.TimedDir(t, fast), size)
	for name, pass := range map[string]func(*testing.T, *guest.Worker){
		"in order":     func(t *testing.T, w *guest.Worker) { w.Scan(t, file, guest.ReadSize) },
		"page by page": func(t *testing.T, w *guest.Worker) { w.Read(t, file, guest.Pages(0, size/guest.PageSize)) },
	} {
		t.Run(name, func(t *testing.T) {
			loop := func(t *testing.T, c guest.Cgroup) func() {
				w := c.Worker(t)
				passes := func() {
					for range 4 {
						pass(t, w)
					}
				}
				passes()
				return passes
			}
			kernel, got := measure(t, "", 36*mib, loop), measure(t, "auto", 36*mib, loop)
			expectSaving(t, got.Estimate, got, kernel)
			if saved := (kernel.took - got.took).Seconds(); got.Verdict != engine.Gaining || math.Abs(*got.SavedSeconds-saved) > saved/4 {
				t.Errorf("it has saved %.2f s, and says %.2f, with the verdict %s", saved, *got.SavedSeconds, got.Verdict)
			}
		})
	}
}

func TestTheCostOfAPolicyThatSavesNothing(t *testing.T) {
	const size = 48 * mib
	file := guest.NewFile(t, guest.TimedDir(t, instant), size)
	for name, requests := range map[string][]uint32{"misses": guest.Pages(0, size/guest.PageSize), "hits": guest.Pages(0, size/guest.PageSize/2)} {
		t.Run(name, func(t *testing.T) {
			loop := func(t *testing.T, c guest.Cgroup) func() {
				w := c.Worker(t)
				w.ReadAgain(t, file, requests, 4)
				return func() { w.ReadAgain(t, file, requests, map[string]int{"misses": 4, "hits": 64}[name]) }
			}
			kernel, got := measure(t, "", 36*mib, loop), measure(t, "fifo", 36*mib, loop)
			if cost := (got.cpu - kernel.cpu).Seconds(); *got.CPUSeconds < cost*2/3 || *got.CPUSeconds > cost*3/2 || got.Verdict != engine.Losing {
				t.Errorf("it has cost %.3f s, and says %.3f, with the verdict %s", cost, *got.CPUSeconds, got.Verdict)
			}
		})
	}
}
