package install

import (
	"context"
	"path/filepath"
)

// A rancher is k3s or RKE2. Each runs a containerd of its own, and writes that one's config anew at
// each start, so install cannot edit it. Nor does install restart one, which may be the control plane.
type rancher struct {
	name string
	// serverUnit and agentUnit run it on the two kinds of node.
	serverUnit, agentUnit string
}

var (
	k3s  = rancher{"k3s", "k3s", "k3s-agent"}.target()
	rke2 = rancher{"rke2", "rke2-server", "rke2-agent"}.target()
)

func (r rancher) target() target {
	return target{name: r.name, daemon: r.name, needs: []string{mainProgram, pluginProgram}, wire: r.wire, unwire: r.unwire, check: r.check}
}

func (r rancher) dataDir() string { return filepath.Join("/var/lib/rancher", r.name) }

func (r rancher) restart(h *Host) string {
	if h.exists(filepath.Join(r.dataDir(), "server")) {
		return "sudo systemctl restart " + r.serverUnit
	}
	return "sudo systemctl restart " + r.agentUnit
}

// checkNRI passes before the first start, when there is no config yet.
func (r rancher) checkNRI(h *Host) error {
	name := filepath.Join(r.dataDir(), "agent/etc/containerd/config.toml")
	file, err := h.read(name)
	if err != nil || !file.exists {
		return err
	}
	config, err := parseContainerdConfig(file.text)
	if err != nil {
		return &fixError{name + ": " + err.Error(), "correct the template that it is made from"}
	}
	if config.nriOn() {
		return nil
	}
	fix := "end " + name + `.tmpl with the lines ` + nriHeader + ` and disable = false (a new file starts with the line {{ template "base" . }})`
	if config.nri("disable") != nil { // A second table of that name would not parse.
		fix = "copy " + name + " to a .tmpl beside it, unless it has one, and there set disable = false under " + nriHeader
	}
	return &fixError{"NRI is switched off in " + r.name + "'s containerd", fix + "; then: " + r.restart(h)}
}

func (r rancher) wire(p *plan, binDir string) error {
	linked := p.add(change{name: defaultPlugin, link: filepath.Join(binDir, pluginProgram)})
	if err := r.checkNRI(p.host); err != nil {
		p.notef("Pods get no policy yet: %v", err)
	} else if linked {
		p.notef("To finish, restart %s (running containers carry on): %s", r.name, r.restart(p.host))
	}
	return nil
}

// unwire leaves the link to dropUnusedPlugin.
func (r rancher) unwire(p *plan) error {
	if p.host.exists(defaultPlugin) && p.host.findProgram(r.name) != "" {
		p.notef("The plugin runs on until %s restarts: %s", r.name, r.restart(p.host))
	}
	return nil
}

func (r rancher) check(_ context.Context, h *Host) error {
	if h.runsExternalPlugin(defaultPlugin) {
		return nil
	}
	if err := r.checkNRI(h); err != nil {
		return err
	}
	return h.checkPlugin(defaultPlugin, "containerd", r.restart(h))
}
