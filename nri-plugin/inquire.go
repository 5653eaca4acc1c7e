package nriplugin

import (
	"context"
	"net"
	"time"

	"github.com/containerd/nri/pkg/api"
	"github.com/containerd/nri/pkg/stub"

	"github.com/cachebpf/cachebpf/internal/attach"
)

// synchronizeWait is how long a runtime that started the plugin has to tell it what is running.
const synchronizeWait = 3 * time.Second

// inquirer is a second connection, whose only use is the Synchronize that it gets.
type inquirer struct{ plugin *plugin }

func (i inquirer) Synchronize(ctx context.Context, pods []*api.PodSandbox, containers []*api.Container) ([]*api.ContainerUpdate, error) {
	return i.plugin.Synchronize(ctx, pods, containers)
}

// RemovePodSandbox is here because a plugin must subscribe to something.
func (inquirer) RemovePodSandbox(context.Context, *api.PodSandbox) error { return nil }

// inquireUnlessSynchronized is for containerd 1.7, which synchronizes external
// plugins but not those that it starts.
func (p *plugin) inquireUnlessSynchronized() {
	if sleep(p.connected, synchronizeWait); p.synchronized.Load() || p.connected.Err() != nil {
		return
	}
	if err := p.inquire(); err != nil && p.connected.Err() == nil {
		p.inBackground((*attach.Manager).Sweep)
		p.opts.Log.Warnf("containers that were running already get no policy until they restart, since the runtime has not named them: %v", err)
	}
}

func (p *plugin) inquire() error {
	conn, err := new(net.Dialer).DialContext(p.connected, "unix", p.opts.Socket)
	if err != nil {
		return err
	}
	context.AfterFunc(p.connected, func() { _ = conn.Close() })
	second, err := stub.New(inquirer{p}, stub.WithConnection(conn), stub.WithPluginName(p.opts.Name+"-sync"),
		stub.WithLogger(stubLog{p.opts.Log}), stub.WithOnClose(func() {}))
	if err != nil {
		return err
	}
	return second.Start(p.connected)
}
