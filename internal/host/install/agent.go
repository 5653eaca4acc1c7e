package install

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
)

const (
	unitDir      = "/etc/systemd/system"
	agentSocket  = "cachebpf-agent.socket"
	agentService = "cachebpf-agent.service"
	// agentEnabled is the link that "systemctl enable" would make. Making it
	// here also works in an image, where no systemd runs.
	agentEnabled = unitDir + "/sockets.target.wants/" + agentSocket
)

// AgentCPUWeight is that of a whole slice of containers. The agent raises it while it has to hurry.
const AgentCPUWeight = 100

const socketUnit = `# Written by "cachebpf install". Override it with "systemctl edit".
[Unit]
Description=cachebpf agent socket

[Socket]
ListenStream=/run/cachebpf/agent.sock
SocketMode=0600
RemoveOnStop=yes

[Install]
WantedBy=sockets.target
`

const serviceUnit = `# Written by "cachebpf install". Override it with "systemctl edit".
[Unit]
Description=cachebpf agent, which evicts pages on unpatched kernels
Requires=cachebpf-agent.socket
After=cachebpf-agent.socket
# A unit that hit a start limit would take its socket down with it.
StartLimitIntervalSec=0

[Service]
ExecStart=%s agent
Restart=on-failure
RestartSec=1
# A weight counts among siblings: these are to be slices, not single containers.
Slice=-.slice
CPUWeight=%d
# A self-test on a disk that hangs cannot be killed, and must not hold up a restart.
KillMode=process
TimeoutStopSec=5
# The agent is needed most when memory is short.
OOMScoreAdjust=-900
LimitMEMLOCK=infinity
NoNewPrivileges=yes
RestrictAddressFamilies=AF_UNIX
# No Protect* or Private*: a mount namespace would hide the containers' file
# systems or keep them busy. No RuntimeDirectory: /run/cachebpf holds the
# attachments' records, which outlive the agent.
`

var agent = target{
	name: "agent", needs: []string{mainProgram},
	wire: wireAgent, unwire: unwireAgent, check: checkAgent,
}

func (h *Host) hasSystemd() bool {
	return h.systemdRuns() || h.exists("/usr/lib/systemd/systemd") || h.exists("/lib/systemd/systemd")
}

func wireAgent(p *plan, binDir string) error {
	program := filepath.Join(binDir, mainProgram)
	if !p.host.hasSystemd() {
		p.notef("There is no systemd here. On an unpatched kernel, have your init system run: %s agent", program)
		return nil
	}
	changed := p.add(
		change{name: filepath.Join(unitDir, agentSocket), data: []byte(socketUnit), mode: 0o644},
		change{name: filepath.Join(unitDir, agentService), data: fmt.Appendf(nil, serviceUnit, program, AgentCPUWeight), mode: 0o644},
		change{name: agentEnabled, link: filepath.Join(unitDir, agentSocket)},
	)
	if !p.host.systemdRuns() {
		return nil
	}
	if changed {
		p.agentStart = append(p.agentStart, []string{"daemon-reload"})
	}
	p.agentStart = append(p.agentStart, []string{"start", agentSocket})
	if p.host.exists(filepath.Join(unitDir, agentService)) {
		// The program may be newer than the running agent. Attachments are pinned.
		p.agentStart = append(p.agentStart, []string{"try-restart", agentService})
	}
	return nil
}

func unwireAgent(p *plan) error {
	changed := p.add(
		change{name: agentEnabled, remove: true},
		change{name: filepath.Join(unitDir, agentService), remove: true},
		change{name: filepath.Join(unitDir, agentSocket), remove: true},
	)
	if changed && p.host.systemdRuns() {
		// Without its file, a unit that does not run is unknown: hence the pattern.
		p.agentStop = [][]string{{"stop", "cachebpf-agent.*"}, {"daemon-reload"}}
	}
	return nil
}

var execStart = regexp.MustCompile(`(?m)^ExecStart=(\S+)`)

func checkAgent(ctx context.Context, h *Host) error {
	unit, err := h.read(filepath.Join(unitDir, agentService))
	if err != nil {
		return err
	}
	program := execStart.FindSubmatch(unit.text)
	if program == nil || !h.exists(agentEnabled) {
		return errors.New("its systemd units are not set up")
	}
	if err := h.checkProgram(string(program[1])); err != nil {
		return err
	}
	if h.systemdRuns() && systemctl(ctx, "is-active", agentSocket) != nil {
		return &fixError{agentSocket + " is not listening", "sudo systemctl start " + agentSocket}
	}
	return nil
}
