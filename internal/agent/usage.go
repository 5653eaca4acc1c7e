package agent

import (
	"time"

	"github.com/prometheus/procfs/blockdevice"

	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

// A usageReader reads a cgroup's real counters.
type usageReader struct {
	dir  string
	last auto.Usage
	// disks is the last reading of the host's, on a kernel without PSI.
	disks diskTimes
}

// diskTimes are the bytes that all disks have read, and the time that those requests took.
type diskTimes struct {
	bytes uint64
	took  time.Duration
}

// read leaves the counters of a cgroup that has gone as they were.
func (r *usageReader) read(counts engine.Counts, agent time.Duration) auto.Usage {
	now, last := r.last, r.last
	now.At, now.Counts, now.Agent = time.Now(), counts, agent
	now.HostCPU, _ = cgroup.CPUTime(cgroup.Root) // Without it the host seems idle.
	if used, err := cgroup.CPUTime(r.dir); err == nil && (used != last.CPU || last.At.IsZero()) {
		now.CPU = used
		if disks, err := cgroup.UseOfDisks(r.dir); err == nil {
			now.HasDisks, now.ReadBytes, now.WrittenBytes, now.Reads, now.Writes = true, disks.ReadBytes, disks.WrittenBytes, disks.Reads, disks.Writes
		}
		if io, err := cgroup.ReadPressure(r.dir, "io"); err == nil {
			cpu, _ := cgroup.ReadPressure(r.dir, "cpu")
			now.DiskWait, now.CPUWait = io.Full, cpu.Some
		} else {
			now.DiskWait += r.guessWait(last, now)
		}
	}
	r.last = now
	return now
}

// guessWait takes the cgroup's reads to have been as slow as the host's, as far as it has not been on a CPU.
func (r *usageReader) guessWait(last, now auto.Usage) time.Duration {
	before := r.disks
	if r.disks = readDiskTimes(); r.disks.bytes <= before.bytes || last.At.IsZero() {
		return 0
	}
	share := min(float64(page.Less(now.Misses, last.Misses)*page.Size)/float64(r.disks.bytes-before.bytes), 1)
	return max(min(time.Duration(share*float64(r.disks.took-before.took)), now.At.Sub(last.At)-(now.CPU-last.CPU)), 0)
}

func readDiskTimes() (all diskTimes) {
	const sectorBytes = 512
	fs, err := blockdevice.NewDefaultFS()
	if err != nil {
		return all
	}
	disks, _ := fs.ProcDiskstats() // Without them, no wait counts.
	for _, disk := range disks {
		all.bytes, all.took = all.bytes+disk.ReadSectors*sectorBytes, all.took+time.Duration(disk.ReadTicks)*time.Millisecond
	}
	return all
}
