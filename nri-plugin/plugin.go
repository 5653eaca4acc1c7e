// Package nriplugin gives the containers of Kubernetes pods their policies,
// through the Node Resource Interface of containerd and CRI-O.
package nriplugin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/containerd/nri/pkg/api"
	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/hook"
	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/config/nriconfig"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/host/container"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/internal/text"
)

// plugin serves one connection to a runtime. Its handlers all return at once,
// or nearly: the runtime drops a plugin that takes two seconds.
type plugin struct {
	opts Options
	// connected ends with the connection.
	connected context.Context //nolint:containedctx // The handlers' own end with each request.
	// background counts the work that has outlived its request.
	background *sync.WaitGroup
	// synchronized is set once the runtime has said which containers run.
	synchronized atomic.Bool

	// These are set by Configure, which is the first request.
	config    nriconfig.Config
	configErr error
	ociHook   string
}

// Configure succeeds with a bad config too, since a plugin's failure can stop
// the runtime. Only containers that ask for a policy are refused then.
func (p *plugin) Configure(_ context.Context, given, runtime, version string) (api.EventMask, error) {
	data, err := []byte(given), error(nil)
	if p.opts.ConfigFile != "" {
		data, err = text.ReadFile(p.opts.ConfigFile, config.MaxFileBytes)
	}
	if err == nil {
		p.config, err = nriconfig.Parse(data)
	}
	if err != nil {
		p.configErr = fmt.Errorf("the NRI plugin's config is unusable: %w", err)
		p.opts.Log.Error(p.configErr)
	}

	// CRI-O starts a container whatever StartContainer says, so it needs the hook.
	// The program beside this one is sure to be the host's only if CRI-O started us.
	if p.config.OCIHook != nil {
		p.ociHook = *p.config.OCIHook
	} else if self, err := os.Executable(); err == nil && runtime == "cri-o" && launched() {
		p.ociHook = filepath.Join(filepath.Dir(self), "cachebpf")
	}
	p.opts.Log.WithField("oci_hook", p.ociHook).Infof("connected to %s %s", runtime, version)
	return 0, nil
}

// job is a container and what it is to get.
type job struct {
	decision
	id, name string
	log      logrus.FieldLogger
}

// examine returns an error if the container must not start.
func (p *plugin) examine(pod *api.PodSandbox, ctr *api.Container) (job, error) {
	r := job{id: ctr.GetId(), name: pod.GetNamespace() + "/" + pod.GetName() + "/" + ctr.GetName()}
	r.log = p.opts.Log.WithField("container", r.name)
	asked := effective(pod, ctr)
	var err error
	if r.decision, err = decide(p.config, pod.GetNamespace(), asked); p.configErr != nil && inject.Wanted(asked) {
		r.Policy, err = "", p.configErr
	}
	return r, r.verdict(err)
}

// verdict logs a failure, and returns it unless the container may start anyway.
func (r job) verdict(err error) error {
	switch {
	case err == nil:
		return nil
	case r.ContinueOnError:
		r.log.Warnf("going on without the policy that was asked for: %v", err)
		return nil
	default:
		r.log.Errorf("refused: %v", err)
		return errors.New("cachebpf: " + text.Escape(err.Error()))
	}
}

// CreateContainer refuses bad annotations early, and adds the OCI hook if one is used.
func (p *plugin) CreateContainer(_ context.Context, pod *api.PodSandbox, ctr *api.Container) (*api.ContainerAdjustment, []*api.ContainerUpdate, error) {
	r, err := p.examine(pod, ctr)
	if err != nil || r.Policy == "" {
		return nil, nil, err
	}
	// Here the message reaches the user, which that of a held container does not.
	if err := r.check(); err != nil && !r.ContinueOnError {
		return nil, nil, r.verdict(err)
	}
	if p.ociHook == "" {
		return nil, nil, nil
	}
	entry := func(stage string) []*api.Hook {
		h := inject.Entry(p.ociHook, stage, hook.Flags(r.name, r.annotations)...)
		return []*api.Hook{{Path: h.Path, Args: h.Args, Timeout: api.Int(h.Timeout)}}
	}
	adjustment := &api.ContainerAdjustment{}
	adjustment.AddHooks(&api.Hooks{CreateRuntime: entry(inject.CreateRuntime), Poststop: entry(inject.Poststop)})
	return adjustment, nil, nil
}

func (r job) check() error {
	cfg, _ := config.Load(config.Path) // A broken file forbids nothing here, and fails the attach.
	_, err := r.request().Check(cfg)
	return err
}

func (r job) request() request.Request {
	return request.Request{Policy: r.Policy, Params: r.Params, Controls: r.Controls, Declared: true}
}

// StartContainer attaches the policy, unless the hook has. The container has its
// cgroup and its first process by now, but has not run any of the workload.
func (p *plugin) StartContainer(ctx context.Context, pod *api.PodSandbox, ctr *api.Container) error {
	r, err := p.examine(pod, ctr)
	if err != nil || r.Policy == "" {
		return err
	}
	pid := int(ctr.GetPid())
	dir, err := findCgroup(r.id, pid)
	if err != nil {
		return r.verdict(err)
	}
	return p.beforeStart(ctx, pid, r.log, func() error { return r.verdict(r.attach(dir, false)) })
}

// findCgroup makes sure that the cgroup, and so the process, is the container's
// own: under a sandboxing runtime it is not, nor outside the host's namespaces.
func findCgroup(id string, pid int) (string, error) {
	if pid == 0 { // CRI-O before 1.36.
		if dir, ok := runningCgroups()[id]; ok {
			return dir, nil
		}
		return "", errors.New("the container has no cgroup of its own")
	}
	dir, err := cgroup.OfContainer(pid)
	if err == nil && !strings.Contains(dir, id) {
		err = fmt.Errorf("its process is in %s, which is not its own cgroup", dir)
	}
	if err != nil {
		return "", errors.Join(cgroup.CheckV2(), fmt.Errorf("%w; the container needs a runtime like runc, and the plugin the host's PID and cgroup namespaces", err))
	}
	return dir, nil
}

func runningCgroups() map[string]string {
	dirs := map[string]string{}
	for _, c := range container.Running(cgroup.Root) {
		dirs[c.ID] = c.Cgroup
	}
	return dirs
}

// attach leaves a policy that is there, since an operator may have switched to it.
// With update, it does replace or remove one that earlier defaults gave.
func (r job) attach(dir string, update bool) error {
	manager, err := attach.Open()
	if err != nil {
		return err
	}
	switch has, err := manager.Current(r.id); {
	case errors.Is(err, engine.ErrNotAttached):
		if r.Policy == "" {
			return nil
		}
	case err != nil || !update || !has.Declared || r.request().Same(has.Request):
		return err
	case r.Policy == "":
		r.log.Info("detaching its policy, which the defaults no longer give it")
		return manager.Detach(r.id)
	}
	if _, err := manager.Attach(record.Target{Container: r.id, Cgroup: dir, Name: r.name}, r.request()); err != nil {
		return err
	}
	r.log.Infof("attached %s to %s", r.Policy, dir)
	return nil
}

// StopContainer frees the container's policy.
func (p *plugin) StopContainer(ctx context.Context, pod *api.PodSandbox, ctr *api.Container) ([]*api.ContainerUpdate, error) {
	return nil, p.RemoveContainer(ctx, pod, ctr)
}

// RemoveContainer frees the policy of a container whose stop went unreported.
func (p *plugin) RemoveContainer(_ context.Context, _ *api.PodSandbox, ctr *api.Container) error {
	if _, err := os.Stat(filepath.Join(record.Dir, ctr.GetId())); err == nil {
		p.inBackground(func(manager *attach.Manager) error { return manager.Release(ctr.GetId()) })
	}
	return nil
}

// inBackground runs a clean-up, which no request should wait for.
func (p *plugin) inBackground(cleanUp func(*attach.Manager) error) {
	p.background.Go(func() {
		manager, err := attach.Open()
		if err == nil {
			err = cleanUp(manager)
		}
		if err != nil {
			p.opts.Log.Warnf("left for the next sweep: %v", err)
		}
	})
}
