package install

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

const (
	containerdTOML = "/etc/containerd/config.toml"
	crioDropIn     = "/etc/crio/crio.conf.d/50-cachebpf.conf"
	crioSettings   = "# Written by \"cachebpf install\".\n[crio.nri]\nenable_nri = true\n"

	// A runtime starts the plugins in this directory, in the order of their numbers.
	defaultPluginDir = "/opt/nri/plugins"
	pluginFile       = "50-cachebpf"
	defaultPlugin    = defaultPluginDir + "/" + pluginFile
)

var (
	containerd = target{
		name: "containerd", daemon: "containerd", needs: []string{mainProgram, pluginProgram},
		wire: wireContainerd, unwire: unwireContainerd, check: checkContainerd,
	}
	crio = target{
		name: "crio", daemon: "crio", needs: []string{mainProgram, pluginProgram},
		wire: wireCRIO, unwire: unwireCRIO, check: checkCRIO,
	}
)

// containerdFile is one of the files that containerd's config is made of.
type containerdFile struct {
	configFile
	containerdConfig
}

func (f containerdFile) plugin() string {
	dir, _ := f.nri("plugin_path").(string)
	return filepath.Join(cmp.Or(dir, defaultPluginDir), pluginFile)
}

// readContainerd returns the main file and then those that it imports.
func (h *Host) readContainerd() ([]containerdFile, error) {
	var files []containerdFile
	for queue := []string{containerdTOML}; len(queue) > 0; queue = queue[1:] {
		file, err := h.read(queue[0])
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(files, func(f containerdFile) bool { return f.name == file.name }) {
			continue
		}
		config, err := parseContainerdConfig(file.text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", file.name, err)
		}
		files = append(files, containerdFile{file, config})
		for _, pattern := range config.Imports {
			if !filepath.IsAbs(pattern) {
				pattern = filepath.Join(filepath.Dir(queue[0]), pattern)
			}
			queue = append(queue, h.glob(pattern)...)
		}
	}
	return files, nil
}

// decidingFile returns the file that has the last word on NRI.
func decidingFile(files []containerdFile) containerdFile {
	for _, file := range slices.Backward(files) {
		if file.Plugins[nriID] != nil {
			return file
		}
	}
	return files[0]
}

func checkRunsPods(files []containerdFile) error {
	for _, file := range files {
		if id := file.disabledNeed(); id != "" {
			return fmt.Errorf("%w through NRI while disabled_plugins in %s has %q", errNoPods, file.name, id)
		}
	}
	return nil
}

func wireContainerd(p *plan, binDir string) error {
	files, err := p.host.readContainerd()
	if err != nil {
		return err
	}
	if err := checkRunsPods(files); err != nil {
		return err
	}
	file := decidingFile(files)
	edited, err := enableNRI(file.text)
	if err != nil {
		return fmt.Errorf("%s: %w", file.name, err)
	}
	changes := []change{{name: file.plugin(), link: filepath.Join(binDir, pluginProgram)}}
	if !bytes.Equal(edited, file.text) {
		changes = append(changes, change{name: file.name, data: edited})
	}
	if p.add(changes...) {
		p.reloads = append(p.reloads, []string{"restart", "containerd"})
	}
	return nil
}

func unwireContainerd(p *plan) error {
	files, err := p.host.readContainerd()
	if err != nil {
		if !p.host.exists(defaultPlugin) {
			return nil // Someone else's broken file is no reason to fail.
		}
		return err
	}
	plugin := decidingFile(files).plugin()
	changed := p.host.exists(plugin)
	if plugin != defaultPlugin {
		p.add(change{name: plugin, remove: true})
	}
	for _, file := range files {
		restored, err := restoreNRI(file.text)
		if err != nil {
			return fmt.Errorf("%s: %w", file.name, err)
		}
		if !bytes.Equal(restored, file.text) {
			changed = p.add(change{name: file.name, data: restored, remove: len(restored) == 0}) || changed
		}
	}
	if changed && p.host.findProgram("containerd") != "" {
		p.reloads = append(p.reloads, []string{"restart", "containerd"})
	}
	return nil
}

func checkContainerd(_ context.Context, h *Host) error {
	files, err := h.readContainerd()
	if err != nil {
		return &fixError{err.Error(), "correct the file"}
	}
	if err := checkRunsPods(files); err != nil {
		return err
	}
	file := decidingFile(files)
	if h.runsExternalPlugin(file.plugin()) {
		return nil
	}
	if !file.nriOn() {
		return errors.New("NRI is not switched on in " + file.name)
	}
	return h.checkPlugin(file.plugin(), "containerd", "sudo systemctl restart containerd")
}

func wireCRIO(p *plan, binDir string) error {
	if p.add(
		change{name: defaultPlugin, link: filepath.Join(binDir, pluginProgram)},
		change{name: crioDropIn, data: []byte(crioSettings), mode: 0o644},
	) {
		p.reloads = append(p.reloads, []string{"restart", "crio"})
	}
	return nil
}

func unwireCRIO(p *plan) error {
	if p.add(change{name: crioDropIn, remove: true}) {
		p.reloads = append(p.reloads, []string{"restart", "crio"})
	}
	return nil
}

func checkCRIO(_ context.Context, h *Host) error {
	if h.runsExternalPlugin(defaultPlugin) {
		return nil
	}
	if !h.exists(crioDropIn) {
		return errors.New(crioDropIn + " is missing")
	}
	return h.checkPlugin(defaultPlugin, "crio", "sudo systemctl restart crio")
}

// dropUnusedPlugin removes the plugin from the directory that all of
// Kubernetes' runtimes share, unless one that stays wired still needs it.
func (p *plan) dropUnusedPlugin(leaving []target) {
	var leaves, needs bool
	for _, user := range []target{containerd, crio, k3s, rke2} {
		switch {
		case slices.ContainsFunc(leaving, func(t target) bool { return t.name == user.name }):
			leaves = true
		case user.name == crio.name:
			needs = needs || p.host.exists(crioDropIn)
		default:
			needs = needs || p.host.findProgram(user.daemon) != ""
		}
	}
	if leaves && !needs {
		p.add(change{name: defaultPlugin, remove: true})
	}
}

// runsExternalPlugin tells whether a plugin such as the DaemonSet's runs in place of the one at link.
func (h *Host) runsExternalPlugin(link string) bool { return !h.exists(link) && h.runs(pluginProgram) }

func (h *Host) checkPlugin(plugin, daemon, restart string) error {
	if err := h.checkProgram(plugin); err != nil {
		return err
	}
	if h.runs(daemon) && !h.runs(pluginFile) {
		return &fixError{daemon + " is running without the NRI plugin", restart + "; then see journalctl -t cachebpf-nri"}
	}
	return nil
}

// runs tells whether a process has that name.
func (h *Host) runs(name string) bool {
	return slices.ContainsFunc(h.glob("/proc/[0-9]*/comm"), func(comm string) bool {
		file, _ := h.read(comm) // It may have ended.
		return strings.TrimSpace(string(file.text)) == name
	})
}
