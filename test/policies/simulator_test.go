//go:build vm

package policies

import (
	"math"
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

func TestRealReadsMatchTheSimulator(t *testing.T) {
	const limit = 16 * guest.MiB
	tr := tracetest.Mixed(1)
	file := guest.NewFile(t, guest.Dir(t), int64(tr.Pages)*guest.PageSize)
	for _, name := range policies.Names() {
		var params []string
		switch name {
		case "noop", policies.Auto, policies.Observe: // They leave eviction to the kernel. test/auto has them.
			continue
		case "clock": // The same as clock-abi2, which was compiled once and for all.
			continue
		case "bypass":
			params = []string{"threads", "backup"}
		}
		t.Run(name, func(t *testing.T) {
			defer guest.Uncache(t, file)
			cgroup := guest.NewCgroup(t, limit)
			a, worker := cgroup.Attach(t, name, params...), cgroup.Worker(t)
			var sizes []int
			for part := range slices.Chunk(tr.Requests, len(tr.Requests)/10) {
				worker.ReadInStep(t, a, file, part)
				sizes = append(sizes, guest.Count(guest.Resident(t, file)))
			}
			slices.Sort(sizes)
			resident := sizes[len(sizes)/2]
			measured := 100 - 100*float64(cgroup.BytesRead(t))/guest.PageSize/float64(len(tr.Requests))

			policy, err := policies.Lookup(name)
			must(t, err)
			config := simulator.Config{Pages: uint64(resident), Batch: 32}
			if params != nil {
				config.Params = map[string]string{params[0]: params[1]}
			}
			simulated, err := simulator.Run(policy, tr, config)
			must(t, err)
			t.Logf("%d resident pages: %.2f%% hits, and %.2f%% in the simulator", resident, measured, simulated.HitPercent())
			if math.Abs(measured-simulated.HitPercent()) > 3 {
				t.Errorf("want at most 3 points between them; %+v", a.Stats(t))
			}
		})
	}
}

func TestTablesAreSizedFromTheLimit(t *testing.T) {
	file := guest.NewFile(t, guest.Dir(t), limit+limit/4)
	for _, name := range []string{"lfu", "s3fifo", "lhd", "arc", "tinylfu"} {
		t.Run(name, func(t *testing.T) {
			defer guest.Uncache(t, file)
			cgroup := guest.NewCgroup(t, limit)
			a := cgroup.Attach(t, name)
			cgroup.Worker(t).Scan(t, file, readSize)
			used := a.Active(t).MemoryBytes
			t.Logf("%d KiB for a limit of %d MiB", used>>10, limit>>20)
			if used == 0 || used > limit/50+guest.MiB+2*guest.ProgramBytes {
				t.Error("want at most 2% of the limit and 1 MiB, beside its program and that of its miniature cache")
			}
		})
	}
}
