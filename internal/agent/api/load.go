package api

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

// Program tells the running program's file from any other, such as that of an earlier release.
func Program() (string, error) {
	var file unix.Stat_t
	err := unix.Stat("/proc/self/exe", &file)
	return fmt.Sprint(file.Dev, file.Ino, file.Mtim), err
}

// Load has a running agent load a built-in policy for the kernel engine, and returns its maps. Nothing is attached.
func Load(req engine.Request) (pins.Maps, error) {
	if runs, _ := AgentRuns(); !runs {
		return nil, errors.New("no agent is running")
	}
	program, err := Program()
	if err != nil {
		return nil, err
	}
	conn, err := dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close() // The agent holds the maps until then.
	answer, err := exchange(conn, Request{Op: OpLoad, ID: req.ID, Program: program, MaxMemory: req.MaxMemory, Spec: Spec{
		Cgroup: req.Cgroup, Policy: req.Policy.Name, Digest: req.Policy.Digest(), Params: req.Params, MaxPages: req.MaxPages, Controls: req.Controls,
	}}, greetingTimeout, syncTimeout)
	if err != nil {
		return nil, err
	}
	maps := pins.Maps{}
	for name, id := range answer.Maps {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			maps.Close()
			return nil, err
		}
		maps[name] = m
	}
	return maps, nil
}
