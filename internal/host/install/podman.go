package install

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/pelletier/go-toml/v2"

	"github.com/cachebpf/cachebpf/hook/inject"
)

const (
	// hooksDir is Podman's default: before 5.6 it forgets any other on a restart.
	hooksDir = "/usr/share/containers/oci/hooks.d"
	// spareHooksDir is for a read-only /usr. Podman reads it only if its config says so.
	spareHooksDir  = "/etc/containers/oci/hooks.d"
	podmanDropIn   = "/etc/containers/containers.conf.d/50-cachebpf.conf"
	podmanSettings = "# Written by \"cachebpf install\".\n[engine]\nhooks_dir = [\"" + hooksDir + "\", \"" + spareHooksDir + "\"]\n"
)

var podman = target{
	name: "podman", daemon: "podman", needs: []string{mainProgram},
	wire: wirePodman, unwire: unwirePodman, check: checkPodman,
}

// The stage is an argument of the hook, so each has a file of its own.
var hookStages = []string{inject.CreateRuntime, inject.Poststop}

// hookFile is the format of oci-hooks(5).
type hookFile struct {
	Version string     `json:"version"`
	Hook    specs.Hook `json:"hook"`
	When    struct {
		Annotations map[string]string `json:"annotations"`
	} `json:"when"`
	Stages []string `json:"stages"`
}

func hookFileName(dir, stage string) string { return filepath.Join(dir, "cachebpf-"+stage+".json") }

// podmanHooksDir returns where the hook files are, or belong. A file in the spare
// directory hides its namesake, so that directory stays in use once it has one.
func (h *Host) podmanHooksDir() string {
	has := func(dir string) bool { return h.exists(hookFileName(dir, inject.CreateRuntime)) }
	if has(spareHooksDir) || h.readOnly(hooksDir) && !has(hooksDir) {
		return spareHooksDir
	}
	return hooksDir
}

func wirePodman(p *plan, binDir string) error {
	dir := p.host.podmanHooksDir()
	for _, stage := range hookStages {
		file := hookFile{Version: "1.0.0", Hook: inject.Entry(filepath.Join(binDir, mainProgram), stage), Stages: []string{stage}}
		file.When.Annotations = map[string]string{"^" + regexp.QuoteMeta(inject.KeyPrefix): ".*"}
		data, err := json.MarshalIndent(file, "", "  ")
		if err != nil {
			return err
		}
		if c := (change{name: hookFileName(dir, stage), data: append(data, '\n'), mode: 0o644}); !p.host.readOnly(dir) {
			p.add(c)
		} else if !p.host.holds(c) {
			p.notef("Left %s as it is: it is read-only. Run install where the system's image is built.", c.name)
		}
	}
	switch err := p.host.checkHooksDir(dir); {
	case errors.Is(err, errHooksDirUnset):
		p.add(change{name: podmanDropIn, data: []byte(podmanSettings), mode: 0o644})
	case err != nil:
		p.notef("Podman will not run the hook yet: %v.", err)
	}
	return nil
}

func unwirePodman(p *plan) error {
	for _, stage := range hookStages {
		for _, dir := range []string{hooksDir, spareHooksDir} {
			if name := hookFileName(dir, stage); p.host.exists(name) && p.host.readOnly(dir) {
				p.notef("Left %s: it is read-only. Run uninstall where the system's image is built.", name)
			} else {
				p.add(change{name: name, remove: true})
			}
		}
	}
	p.add(change{name: podmanDropIn, remove: true})
	return nil
}

func checkPodman(_ context.Context, h *Host) error {
	dir := h.podmanHooksDir()
	for _, stage := range hookStages {
		saved, err := h.read(hookFileName(dir, stage))
		if err != nil {
			return err
		}
		var file hookFile
		if json.Unmarshal(saved.raw, &file) != nil || !slices.Contains(file.Stages, stage) {
			return fmt.Errorf("%s is missing or damaged", hookFileName(dir, stage))
		}
		// Podman skips a hook whose program is missing without a word.
		if err := h.checkProgram(file.Hook.Path); err != nil {
			return err
		}
	}
	return h.checkHooksDir(dir)
}

var errHooksDirUnset = errors.New("no containers.conf has " + spareHooksDir + " in hooks_dir")

// checkHooksDir tells whether Podman's config leads it to the directory wanted.
func (h *Host) checkHooksDir(wanted string) error {
	var problem error
	if wanted != hooksDir {
		problem = errHooksDirUnset
	}
	files := []string{"/usr/share/containers/containers.conf", "/etc/containers/containers.conf"}
	for _, name := range append(files, h.glob("/etc/containers/containers.conf.d/*.conf")...) {
		var config struct {
			Engine struct {
				HooksDir []any `toml:"hooks_dir"`
			} `toml:"engine"`
		}
		file, err := h.read(name)
		if err != nil || toml.Unmarshal(file.text, &config) != nil || len(config.Engine.HooksDir) == 0 {
			continue // Podman itself reports a broken file.
		}
		listed, appends := false, false
		for _, entry := range config.Engine.HooksDir {
			dir, isDir := entry.(string)
			listed = listed || filepath.Clean(dir) == wanted
			appends = appends || !isDir // {append = true}
		}
		if listed {
			problem = nil
		} else if !appends || errors.Is(problem, errHooksDirUnset) {
			problem = &fixError{"hooks_dir in " + name + " leaves out " + wanted, "add that directory to the list"}
		}
	}
	return problem
}
