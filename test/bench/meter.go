package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// usage is what a container has used so far.
type usage struct {
	readBytes, writtenBytes int64
	cpu                     time.Duration
}

// sum adds the numbers that follow a label in a file.
func sum(path, label string) (total int64, err error) {
	data, err := os.ReadFile(path)
	for _, match := range regexp.MustCompile(`\b`+label+`[= ](\d+)`).FindAllSubmatch(data, -1) {
		n, _ := strconv.ParseInt(string(match[1]), 10, 64)
		total += n
	}
	return total, err
}

// helpersCPU is the CPU time of the agent and of any recorder.
func helpersCPU() (total time.Duration, err error) {
	processes, err := procfs.AllProcs()
	for _, process := range processes {
		if name, _ := process.Comm(); name != "cachebpf" {
			continue
		}
		const schedulerClock = 2
		var now unix.Timespec
		args, _ := process.CmdLine()
		if (slices.Contains(args, "agent") || slices.Contains(args, "record")) &&
			unix.ClockGettime(int32(^process.PID<<3|schedulerClock), &now) == nil {
			total += time.Duration(now.Nano())
		}
	}
	return total, err
}

func (c *container) usage() (usage, error) {
	read, readErr := sum(c.cgroup+"/io.stat", "rbytes")
	written, writtenErr := sum(c.cgroup+"/io.stat", "wbytes")
	cpu, cpuErr := cgroup.CPUTime(c.cgroup)
	helpers, err := helpersCPU()
	return usage{read, written, cpu + helpers}, errors.Join(readErr, writtenErr, cpuErr, err)
}

// describe adds the state at the end of a run to its result. before is the estimate after the warm-up.
func (h *Host) describe(c *container, r *Result, before engine.Estimate) error {
	cached, err := cgroup.CachedBytes(c.cgroup)
	r.DataBytes, r.LimitBytes, r.CachedBytes = c.Bytes, c.Limit, int64(cached)
	if err != nil || r.Engine == "" {
		return err
	}
	status, err := h.status(c)
	if err != nil {
		return err
	}
	if status.Engine != r.Engine || !status.State.InForce() {
		return fmt.Errorf("the policy is %s on the %s engine: %s", status.State, status.Engine, status.Reason)
	}
	if r.PolicyBytes = int64(status.MemoryBytes); status.FallbackShare != nil {
		r.FallbackShare = *status.FallbackShare
	}
	r.Estimate = new(status.Estimate.Since(before))
	return nil
}

func (h *Host) status(c *container) (attach.Status, error) {
	var all []attach.Status
	// A clock that counts instructions skips the agent's waits for the disk, so that it can seem stopped.
	for try := 0; try < 5 && (try == 0 || all[0].State == engine.Suspended); try++ {
		out, err := exec.Command(h.cachebpf, "status", "--json", c.id).Output()
		if err := errors.Join(err, json.Unmarshal(out, &all)); err != nil || len(all) != 1 {
			return attach.Status{}, fmt.Errorf("cachebpf status gave %q: %w", out, err)
		}
	}
	return all[0], nil
}
