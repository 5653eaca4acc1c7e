package install

import (
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/pelletier/go-toml/v2"

	"github.com/cachebpf/cachebpf/hook/inject"
)

// hooksDir is Podman's default: before 5.6 it forgets any other on a restart.
const hooksDir = "/usr/share/containers/oci/hooks.d"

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

func hookFileName(stage string) string { return filepath.Join(hooksDir, "cachebpf-"+stage+".json") }

func wirePodman(p *plan, binDir string) error {
	for _, stage := range hookStages {
		file := hookFile{Version: "1.0.0", Hook: inject.Entry(filepath.Join(binDir, mainProgram), stage), Stages: []string{stage}}
		file.When.Annotations = map[string]string{"^" + regexp.QuoteMeta(inject.KeyPrefix): ".*"}
		data, err := json.MarshalIndent(file, "", "  ")
		if err != nil {
			return err
		}
		p.add(change{name: hookFileName(stage), data: append(data, '\n'), mode: 0o644})
	}
	if err := p.host.checkHooksDir(); err != nil {
		p.notef("Podman will not run the hook yet: %v.", err)
	}
	return nil
}

func unwirePodman(p *plan) error {
	for _, stage := range hookStages {
		p.add(change{name: hookFileName(stage), remove: true})
	}
	return nil
}

func checkPodman(_ context.Context, h *Host) error {
	for _, stage := range hookStages {
		saved, err := h.read(hookFileName(stage))
		if err != nil {
			return err
		}
		var file hookFile
		if json.Unmarshal(saved.raw, &file) != nil || !slices.Contains(file.Stages, stage) {
			return fmt.Errorf("%s is missing or damaged", hookFileName(stage))
		}
		// Podman skips a hook whose program is missing without a word.
		if err := h.checkProgram(file.Hook.Path); err != nil {
			return err
		}
	}
	return h.checkHooksDir()
}

// checkHooksDir finds a containers.conf that turns Podman away from hooksDir.
func (h *Host) checkHooksDir() error {
	var problem error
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
			listed = listed || filepath.Clean(dir) == hooksDir
			appends = appends || !isDir // {append = true}
		}
		if listed {
			problem = nil
		} else if !appends {
			problem = &fixError{"hooks_dir in " + name + " leaves out " + hooksDir, "add that directory to the list"}
		}
	}
	return problem
}
