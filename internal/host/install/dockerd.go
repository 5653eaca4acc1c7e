package install

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	dockerSocket  = "/var/run/docker.sock"
	dockerPIDFile = "/var/run/docker.pid"
	// dockerPatience bounds the wait for a reload on a busy host.
	dockerPatience = time.Minute
)

// dockerPID is 0 unless the host's Docker daemon runs.
func (h *Host) dockerPID() int {
	if !h.live() {
		return 0
	}
	data, _ := os.ReadFile(dockerPIDFile)
	pid, _ := strconv.Atoi(strings.TrimSpace(string(data)))
	if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)); string(name) != "dockerd\n" {
		return 0
	}
	return pid
}

// dockerFlag returns a flag's value on the running daemon's command line.
func (h *Host) dockerFlag(flag string) string {
	cmdline, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", h.dockerPID())) // No process 0 exists.
	args := strings.Split(string(cmdline), "\x00")
	for i, arg := range args {
		if value, ok := strings.CutPrefix(arg, flag+"="); ok {
			return value
		}
		if arg == flag && i+1 < len(args) {
			return args[i+1]
		}
	}
	return ""
}

// checkDockerFlags refuses an edit that Docker would ignore, or would not
// survive: it does not start when a flag and the file both have a setting.
func (h *Host) checkDockerFlags() error {
	for _, flag := range []string{"--default-runtime", "--add-runtime"} {
		if h.dockerFlag(flag) != "" {
			return fmt.Errorf("dockerd runs with %s: move that setting to %s and restart it", flag, daemonJSON)
		}
	}
	if file := h.dockerFlag("--config-file"); file != "" && h.resolve(file, nil) != h.resolve(daemonJSON, nil) {
		return fmt.Errorf("dockerd reads %s: make %s a symbolic link to that file", file, daemonJSON)
	}
	return nil
}

type dockerInfo struct {
	DefaultRuntime string
	Runtimes       map[string]json.RawMessage
}

// askDocker asks this host's daemon, wherever DOCKER_HOST may point.
func askDocker(ctx context.Context) (info dockerInfo, err error) {
	client := http.Client{Timeout: dockerPatience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", dockerSocket)
		},
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://docker/info", nil)
	if err != nil {
		return info, err
	}
	response, err := client.Do(request)
	if err != nil {
		return info, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return info, errors.New(response.Status)
	}
	return info, json.NewDecoder(response.Body).Decode(&info)
}

// releaseDocker makes a running daemon stop using the wrapper, before the
// wrapper goes. It leaves daemon.json as it found it.
func (h *Host) releaseDocker(ctx context.Context) (err error) {
	if h.dockerPID() == 0 || !h.exists(wrapperLink) {
		return nil
	}
	config, original, err := h.readDockerConfigs()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, h.apply(config.save(config.settings))) }()
	// First the default, so that no more containers get tied to the wrapper.
	if err := h.reloadDocker(ctx, config, config.unwired(original, true)); err != nil || h.tiedContainers(config) > 0 {
		return err
	}
	return h.reloadDocker(ctx, config, config.unwired(original, false))
}

// reloadDocker returns once the daemon runs with settings. A reload keeps what
// the file leaves out, so the two keys are spelled out for it.
func (h *Host) reloadDocker(ctx context.Context, config daemonConfig, settings object) error {
	want, err := parseDaemonConfig(configFile{text: []byte(settings)})
	if err != nil {
		return err
	}
	wantDefault := cmp.Or(want.defaultRuntime, "runc")
	if err := h.apply(config.save(settings.with(keyDefault, toJSON(wantDefault)).with(keyRuntimes, string(want.runtimes)))); err != nil {
		return err
	}
	pid := h.dockerPID()
	if pid == 0 {
		return nil
	}
	if err := syscall.Kill(pid, syscall.SIGHUP); err != nil {
		return fmt.Errorf("reload dockerd: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, dockerPatience)
	defer cancel()
	for ctx.Err() == nil {
		info, err := askDocker(ctx)
		_, listed := info.Runtimes[dockerRuntime]
		if err == nil && info.DefaultRuntime == wantDefault && (!listed || want.runtimes.get(dockerRuntime).Exists()) {
			return nil
		}
		time.Sleep(200 * time.Millisecond)
	}
	return errors.New("the daemon did not confirm its reload: see its log, or stop it and run uninstall again")
}
