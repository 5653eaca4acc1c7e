package agent

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
)

func (a *agent) vitals() (*api.Vitals, error) {
	var usage unix.Rusage
	if err := unix.Getrusage(unix.RUSAGE_SELF, &usage); err != nil {
		return nil, err
	}
	statm, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		return nil, err
	}
	var virtualPages, residentPages uint64
	if _, err := fmt.Sscan(string(statm), &virtualPages, &residentPages); err != nil {
		return nil, err
	}
	return &api.Vitals{
		CPUSeconds:    time.Duration(usage.Utime.Nano() + usage.Stime.Nano()).Seconds(),
		ResidentBytes: residentPages * uint64(os.Getpagesize()),
		BudgetBytes:   a.budget.currentLimit(),
		LostEvents:    a.lostEvents.Load(),
		SelfTest:      a.probes.selfTest(),
	}, nil
}
