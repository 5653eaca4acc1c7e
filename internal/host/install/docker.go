package install

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/host/runcwrap"
)

const (
	daemonJSON = "/etc/docker/daemon.json"
	// dockerRuntime is the wrapper's name among Docker's runtimes.
	dockerRuntime = "cachebpf"
	// wrapperLink is the path that Docker is given. A container is tied to its
	// runtime's name and path for life, so these must be able to outlast the
	// programs: uninstall puts standIn here.
	wrapperLink = "/etc/docker/cachebpf-runc"
	// dockerRecord holds daemon.json as install found it.
	dockerRecord  = "/etc/docker/cachebpf-install.json"
	recordVersion = 1

	keyDefault  = "default-runtime"
	keyRuntimes = "runtimes"
)

const standIn = `#!/bin/sh
# cachebpf was uninstalled, but Docker has containers that were made with its
# runtime. This runs the real one. Once they are gone, delete this file and the
# runtime "cachebpf" in daemon.json.
runtime=runc
case $1 in ` + runcwrap.RuntimeFlag + `=*)
	runtime=${1#*=}
	shift
esac
exec "$runtime" "$@"
`

var docker = target{
	name: "docker", daemon: "dockerd", needs: []string{mainProgram, wrapperProgram},
	wire: wireDocker, unwire: unwireDocker, check: checkDocker,
}

type runtimeEntry struct {
	Path string   `json:"path,omitempty"`
	Args []string `json:"runtimeArgs,omitempty"`
}

type record struct {
	Version  int    `json:"version"`
	Existed  bool   `json:"existed"`
	Original []byte `json:"original"`
}

// daemonConfig is Docker's daemon.json.
type daemonConfig struct {
	configFile
	settings       object
	runtimes       object
	defaultRuntime string
}

func parseDaemonConfig(file configFile) (daemonConfig, error) {
	c := daemonConfig{configFile: file}
	var err error
	if c.settings, err = parseObject(file.text); err != nil {
		return c, fmt.Errorf("%s: %w", file.name, err)
	}
	for _, spelling := range c.settings.keys() {
		// Docker takes these for the real keys, and they would win over ours.
		if key := strings.ToLower(spelling); key != spelling && (key == keyDefault || key == keyRuntimes) {
			return c, fmt.Errorf("%s: spell %q as %q", file.name, spelling, key)
		}
	}
	if c.runtimes, err = parseObject([]byte(c.settings.get(keyRuntimes).Raw)); err != nil {
		return c, fmt.Errorf("%s: %s: %w", file.name, keyRuntimes, err)
	}
	if value := c.settings.get(keyDefault); value.Exists() && json.Unmarshal([]byte(value.Raw), &c.defaultRuntime) != nil {
		return c, fmt.Errorf("%s: %s is not a string", file.name, keyDefault)
	}
	return c, nil
}

func (h *Host) readDaemonConfig() (daemonConfig, error) {
	file, err := h.read(daemonJSON)
	if err != nil {
		return daemonConfig{}, err
	}
	return parseDaemonConfig(file)
}

// entry is empty for a runtime that is missing, or is not an OCI program.
func (c daemonConfig) entry(name string) (entry runtimeEntry) {
	_ = json.Unmarshal([]byte(c.runtimes.get(name).Raw), &entry)
	return entry
}

// chain returns the arguments that make the wrapper run the present default.
func (c daemonConfig) chain() ([]string, error) {
	if slices.Contains([]string{"", "runc", "io.containerd.runc.v2"}, c.defaultRuntime) {
		return nil, nil
	}
	next := c.entry(c.defaultRuntime)
	switch {
	case c.defaultRuntime == dockerRuntime || filepath.Base(next.Path) == wrapperProgram:
		return next.Args, nil
	case !c.runtimes.get(c.defaultRuntime).Exists():
		return nil, fmt.Errorf("the default runtime %q is not among the runtimes in %s: correct its name, or make runc the default", c.defaultRuntime, c.name)
	case !plainPath.MatchString(next.Path):
		return nil, fmt.Errorf("the default runtime %q has no plain path in %s for cachebpf-runc to run: make runc, or a runtime like it, the default", c.defaultRuntime, c.name)
	}
	return append([]string{runcwrap.RuntimeFlag + "=" + next.Path}, next.Args...), nil
}

// save returns the change to settings, which leaves an equal file as it is.
func (c daemonConfig) save(settings object) change {
	if settings.equal(c.settings) {
		return change{name: c.name, data: c.raw, remove: !c.exists}
	}
	return change{name: c.name, data: settings.format(c.text)}
}

func wireDocker(p *plan, binDir string) error {
	if p.host.hasOnlySnapDocker() {
		return &fixError{snapProblem, snapFix}
	}
	if err := p.host.checkDockerFlags(); err != nil {
		return err
	}
	config, err := p.host.readDaemonConfig()
	if err != nil {
		return err
	}
	args, err := config.chain()
	if err != nil {
		return err
	}
	if config.defaultRuntime != dockerRuntime {
		// Like daemon.json, the record may hold a proxy's password.
		p.add(change{name: dockerRecord, data: []byte(toJSON(record{recordVersion, config.exists, config.raw})), mode: 0o600})
	}
	p.add(change{name: wrapperLink, link: filepath.Join(binDir, wrapperProgram)})
	runtimes := config.runtimes.with(dockerRuntime, toJSON(runtimeEntry{wrapperLink, args}))
	if p.add(config.save(config.settings.with(keyDefault, toJSON(dockerRuntime)).with(keyRuntimes, string(runtimes)))) {
		p.reloads = append(p.reloads, []string{"reload", "docker"})
	}
	return nil
}

func unwireDocker(p *plan) error {
	h := p.host
	if !h.exists(wrapperLink) && !h.exists(dockerRecord) {
		// Someone else's broken file is no reason to fail.
		if config, err := h.readDaemonConfig(); err != nil || !config.runtimes.get(dockerRuntime).Exists() {
			return nil
		}
	}
	config, original, err := h.readDockerConfigs()
	if err != nil {
		return err
	}
	tied := h.tiedContainers(config)
	if settings := config.unwired(original, tied > 0); settings.equal(original.settings) && h.exists(dockerRecord) {
		p.add(original.save(settings))
	} else {
		p.add(config.save(settings))
	}
	if tied > 0 {
		p.add(change{name: wrapperLink, data: []byte(standIn), mode: 0o755})
		p.notef("Docker has containers that were made with the runtime %q (%d). For their sake the name stays in %s, and now leads to the real runtime.",
			dockerRuntime, tied, daemonJSON)
		return nil
	}
	p.add(change{name: wrapperLink, remove: true}, change{name: dockerRecord, remove: true})
	return nil
}

// readDockerConfigs returns daemon.json as it is, and as install found it.
func (h *Host) readDockerConfigs() (config, original daemonConfig, err error) {
	if config, err = h.readDaemonConfig(); err != nil {
		return config, original, err
	}
	file, err := h.readLimited(dockerRecord, 2*maxConfigSize)
	if original.settings = "{}"; err != nil || !file.exists {
		return config, original, err
	}
	var saved record
	if json.Unmarshal(file.text, &saved) != nil || saved.Version != recordVersion {
		return config, original, fmt.Errorf("%s is damaged or from a later cachebpf: uninstall with that one, or delete the file", dockerRecord)
	}
	if file, err = decodeFile(config.name, saved.Original); err != nil {
		return config, original, fmt.Errorf("%s holds a copy of %s that is neither UTF-8 nor UTF-16 with a byte-order mark: delete %[1]s", dockerRecord, daemonJSON)
	}
	file.exists = saved.Existed
	original, err = parseDaemonConfig(file)
	return config, original, err
}

// unwired returns the settings with the default runtime that original had,
// and without the wrapper unless it is to be kept.
func (c daemonConfig) unwired(original daemonConfig, keep bool) object {
	settings := c.settings
	if c.defaultRuntime == dockerRuntime {
		earlier := original.settings.get(keyDefault).Raw
		if original.runtimes.get(original.defaultRuntime).Exists() && !c.runtimes.get(original.defaultRuntime).Exists() {
			earlier = "" // It has been removed since.
		}
		settings = settings.with(keyDefault, earlier)
	}
	if keep || !c.runtimes.get(dockerRuntime).Exists() {
		return settings
	}
	others := c.runtimes.with(dockerRuntime, "")
	switch {
	case len(others.keys()) > 0:
		return settings.with(keyRuntimes, string(others))
	case len(original.runtimes.keys()) == 0:
		return settings.with(keyRuntimes, original.settings.get(keyRuntimes).Raw)
	default:
		return settings.with(keyRuntimes, "")
	}
}

// tiedContainers counts the containers that name the wrapper as their runtime.
// It reads Docker's files, because the daemon may be down.
func (h *Host) tiedContainers(config daemonConfig) (count int) {
	dataRoot := h.resolve(cmp.Or(config.settings.get("data-root").Str, h.dockerFlag("--data-root"), "/var/lib/docker"), nil)
	// With user namespaces remapped, the containers are one level down.
	for _, pattern := range []string{"containers/*/hostconfig.json", "[0-9]*.[0-9]*/containers/*/hostconfig.json"} {
		for _, name := range h.glob(filepath.Join(dataRoot, pattern)) {
			if file, err := h.read(name); err == nil && object(file.text).get("Runtime").Str == dockerRuntime {
				count++
			}
		}
	}
	return count
}

func checkDocker(ctx context.Context, h *Host) error {
	config, err := h.readDaemonConfig()
	if err != nil {
		return &fixError{err.Error(), "correct the file"}
	}
	if config.defaultRuntime != dockerRuntime {
		return errors.New("cachebpf is not the default runtime in " + daemonJSON)
	}
	wrapper := config.entry(dockerRuntime).Path
	if filepath.Base(wrapper) != wrapperProgram || h.resolve(wrapper, nil) == wrapperLink {
		return errors.New("the runtime cachebpf in " + daemonJSON + " does not lead to cachebpf-runc")
	}
	if err := h.checkProgram(wrapper); err != nil {
		return err
	}
	if err := h.checkProgram(filepath.Join(filepath.Dir(h.resolve(wrapper, nil)), mainProgram)); err != nil {
		return err
	}
	if h.dockerPID() == 0 {
		return nil
	}
	if info, err := askDocker(ctx); err == nil && info.DefaultRuntime != dockerRuntime {
		return &fixError{"the running daemon has not read " + daemonJSON + " since install", "sudo systemctl reload docker"}
	}
	return nil
}
