package agent

import (
	"github.com/prometheus/procfs"

	"github.com/cachebpf/cachebpf/internal/agent/api"
)

func (a *agent) vitals() (*api.Vitals, error) {
	self, err := procfs.Self()
	if err != nil {
		return nil, err
	}
	stat, err := self.Stat()
	if err != nil {
		return nil, err
	}
	return &api.Vitals{
		CPUSeconds:    stat.CPUTime(),
		ResidentBytes: uint64(stat.ResidentMemory()),
		BudgetBytes:   a.budget.currentLimit(),
		LostEvents:    a.lostEvents.Load(),
		SelfTest:      a.probes.selfTest(),
	}, nil
}
