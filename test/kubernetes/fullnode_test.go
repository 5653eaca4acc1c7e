//go:build vm

package kubernetes

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/containerd/nri/pkg/adaptation"
	"github.com/containerd/nri/pkg/api"

	"github.com/cachebpf/cachebpf/test/guest"
)

// fullNode is a runtime made of NRI's own runtime side, with its default time
// limits. Its containers are real cgroups, each with one process; starting as many
// through containerd would take an emulated guest a quarter of an hour.
type fullNode struct {
	socket string
	synced chan struct{}
	parent guest.Cgroup

	mu         sync.Mutex
	containers []*api.Container
}

var fullNodePod = &api.PodSandbox{Id: "pod", Namespace: "default", Name: "pod", Annotations: annotations{"cachebpf.policy": "fifo"}}

func newFullNode(t *testing.T) *fullNode {
	return &fullNode{socket: filepath.Join(t.TempDir(), "nri.sock"), synced: make(chan struct{}, 1000), parent: guest.NewCgroup(t, 0)}
}

// add starts a container that is named after its number.
func (n *fullNode) add(t *testing.T, number int) guest.Cgroup {
	ctr := &api.Container{Id: fmt.Sprintf("%064x", number), Name: fmt.Sprint(number), PodSandboxId: fullNodePod.Id, State: api.ContainerState_CONTAINER_RUNNING}
	cgroup := n.parent.Child(t, ctr.Id)
	cgroup.Set(t, "memory.max", "32M")
	process := cgroup.Command(t, "busybox", "sleep", "1d")
	must(t, process.Start())
	ctr.Pid = uint32(process.Process.Pid)
	n.containers = append(n.containers, ctr)
	return cgroup
}

func (n *fullNode) start(t *testing.T) (stop func()) {
	t.Helper()
	synchronize := func(ctx context.Context, tell adaptation.SyncCB) error {
		n.mu.Lock()
		defer n.mu.Unlock()
		_, err := tell(ctx, []*api.PodSandbox{fullNodePod}, n.containers)
		if err == nil {
			n.synced <- struct{}{}
		}
		return err
	}
	update := func(context.Context, []*api.ContainerUpdate) ([]*api.ContainerUpdate, error) { return nil, nil }
	runtime, err := adaptation.New("full-node", "1", synchronize, update,
		adaptation.WithSocketPath(n.socket), adaptation.WithPluginPath(t.TempDir()))
	must(t, err)
	must(t, runtime.Start())
	n.awaitSync(t) // That of the plugin directory, which is empty.
	return runtime.Stop
}

func (n *fullNode) awaitSync(t *testing.T) {
	t.Helper()
	select {
	case <-n.synced:
	case <-time.After(2 * time.Minute):
		t.Fatal("no Synchronize was answered in time")
	}
}

func TestTwoHundredContainers(t *testing.T) {
	const total, stopped = 200, 50
	guest.Configure(t, "limits.max_memory = '256MiB'") // So many policies are more than 2% of a small guest.
	must(t, manager(t).Sweep())
	n, want := newFullNode(t), policyOf{}
	var cgroups []guest.Cgroup
	for i := range total {
		cgroups, want[fmt.Sprint("default/pod/", i)] = append(cgroups, n.add(t, i)), "fifo"
	}
	defer n.start(t)()

	// The answer comes while not even one policy can be attached, so its time does
	// not depend on how many there are.
	release := stallAttaching(t)
	plugin := startPlugin(t, "-socket", n.socket)
	n.awaitSync(t)
	release()
	began := time.Now()
	for done := 10; done <= total; done += 10 {
		plugin.awaitLog(t, "attached fifo", done)
	}
	t.Logf("attached %d policies in %s", total, time.Since(began).Round(time.Second))
	wantPolicies(t, want)

	plugin.kill()
	for i, cgroup := range cgroups[:stopped] {
		cgroup.Remove(t)
		delete(want, fmt.Sprint("default/pod/", i))
	}
	n.mu.Lock()
	n.containers = n.containers[stopped:]
	n.mu.Unlock()
	startPlugin(t, "-socket", n.socket).awaitLog(t, fmt.Sprintf("caught up with %d containers", total-stopped), 1)
	wantPolicies(t, want)
}
