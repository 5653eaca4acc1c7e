package nriplugin

import (
	"context"
	"slices"
	"time"

	"github.com/containerd/nri/pkg/api"

	"github.com/cachebpf/cachebpf/internal/attach"
)

// Synchronize catches up with what happened while the plugin was away. The work
// follows the reply, as a full node takes far longer than a request may.
func (p *plugin) Synchronize(_ context.Context, pods []*api.PodSandbox, containers []*api.Container) ([]*api.ContainerUpdate, error) {
	p.synchronized.Store(true)
	p.inBackground((*attach.Manager).Sweep)
	p.background.Go(func() { p.catchUp(pods, containers) })
	return nil, nil
}

// catchUp tries again for as long as a container runs without its policy: the
// agent, for one, may be starting at the same time as the plugin.
func (p *plugin) catchUp(pods []*api.PodSandbox, containers []*api.Container) {
	podOf := map[string]*api.PodSandbox{}
	for _, pod := range pods {
		podOf[pod.GetId()] = pod
	}
	type straggler struct {
		job
		pid       int
		lastError string
	}
	var waiting []*straggler
	for _, ctr := range containers {
		if ctr.GetState() == api.ContainerState_CONTAINER_STOPPED {
			continue
		}
		// It is too late to refuse the container, but not to give it the default.
		if r, _ := p.examine(podOf[ctr.GetPodSandboxId()], ctr); r.Policy != "" || p.config.ApplyToRunning {
			waiting = append(waiting, &straggler{job: r, pid: int(ctr.GetPid())})
		}
	}

	for delay := time.Second; len(waiting) > 0; delay = min(2*delay, time.Minute) {
		cgroups := runningCgroups()
		waiting = slices.DeleteFunc(waiting, func(s *straggler) (settled bool) {
			dir, running := cgroups[s.id]
			if !running || p.connected.Err() != nil {
				return true
			}
			err := s.attach(dir, p.config.ApplyToRunning)
			resume(s.id, s.pid)
			if err != nil && err.Error() != s.lastError {
				s.lastError = err.Error()
				s.log.Warnf("running without the policy that it should have, and will be tried again: %v", err)
			}
			return err == nil
		})
		if len(waiting) > 0 {
			sleep(p.connected, delay)
		}
	}
	if p.connected.Err() == nil {
		p.opts.Log.Infof("caught up with %d containers", len(containers))
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
