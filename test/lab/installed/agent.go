// Package installed runs the agent as its unit does, where there is no systemd.
package installed

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/host/install"
)

// StartAgent starts it in a cgroup of its own, with the CPU weight that its unit gives it.
func StartAgent(agent *exec.Cmd, dir string) error {
	err := errors.Join(cgroup.Write(filepath.Dir(dir), "cgroup.subtree_control", "+cpu"), os.MkdirAll(dir, 0o755), cgroup.Write(dir, "cpu.weight", install.AgentCPUWeight))
	if err != nil {
		return err
	}
	own, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer own.Close()
	agent.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(own.Fd())}
	return agent.Start()
}
