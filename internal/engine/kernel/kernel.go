// Package kernel runs policies on a kernel that has CONFIG_CACHEBPF. A policy
// is a struct_ops link, pinned so that no process has to stay behind. Only
// estimates, auto's changes of course, max-idle and the rules need the agent.
package kernel

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

// Store holds the attachments: each one's link, maps, health and Course.
const Store = pins.Store("kernel1")

const (
	linkPin = "link"

	adoptionPatience = 10 * time.Second
)

type kernel struct {
	pins.Store
	agent *api.Syncer
}

// New returns the kernel engine.
func New() engine.Engine { return kernel{Store, new(api.Syncer)} }

func (kernel) Name() string { return engine.Kernel }

func (kernel) Probe() error {
	if _, err := os.Stat(filepath.Join(cgroup.Root, statFile)); err != nil {
		return fmt.Errorf("%w: this kernel lacks CONFIG_CACHEBPF; boot one from `make kernel-deb`, or use the portable engine",
			engine.ErrUnavailable)
	}
	return cmp.Or(engine.CheckBTF(), pins.Check())
}

func (k kernel) Attach(req engine.Request) error {
	course, err := newCourse(req)
	if err == nil {
		err = checkControls(req, course)
	}
	if err != nil {
		return err
	}
	if err := setBudget(req.MaxMemory); err != nil {
		return err
	}
	objects, err := loadQuickly(req, course.Mode)
	if err != nil {
		return err
	}
	defer objects.Close()

	err = k.Switch(req.ID, func(dir pins.Dir) error {
		return errors.Join(pin(dir, objects, req, course), dir.WriteJSON(pins.Estimate, course.firstEstimate()))
	}, func(dir pins.Dir) error { return activate(dir, objects, req) })
	if err != nil {
		return err
	}
	awaitAdoption(req.Cgroup)
	if course.Mode == engine.Fixed && !course.NeedsReviews() {
		api.Nudge(req.ID)
	} else {
		// Neither the sample nor the rules should miss the workload's start. If this fails, status says that the agent is down.
		_, _ = api.Call(api.Request{Op: api.OpSync, ID: req.ID})
	}
	return nil
}

func pin(dir pins.Dir, objects *ebpf.Collection, req engine.Request, course Course) error {
	return errors.Join(dir.PinMaps(objects.Maps), pinHealth(dir, req), dir.WriteJSON(coursePin, course))
}

func activate(dir pins.Dir, objects *ebpf.Collection, req engine.Request) error {
	attached, err := attach(objects, req)
	if err != nil {
		return err
	}
	defer attached.Close()
	if err := attached.Pin(dir.Path(linkPin)); err != nil {
		return fmt.Errorf("%w: pin the policy: %w", engine.ErrUnsettled, err)
	}
	return nil
}

// awaitAdoption gives the kernel some time to show the policy what is cached already.
func awaitAdoption(cgroup string) {
	for start := time.Now(); time.Since(start) < adoptionPatience; time.Sleep(time.Millisecond + time.Since(start)/8) {
		if stat, _ := os.ReadFile(filepath.Join(cgroup, statFile)); !bytes.Contains(stat, []byte("\nadopting 1")) {
			return
		}
	}
}

// attach has the kernel retire the cgroup's earlier policy, but only if this one starts.
func attach(objects *ebpf.Collection, req engine.Request) (link.Link, error) {
	attached, err := link.AttachStructOps(link.StructOpsOptions{Map: objects.Maps[driver.OpsMap]})
	if errors.Is(err, unix.ECANCELED) {
		return nil, fmt.Errorf("policy %s refused to start: its policy_init failed", req.Policy.Name)
	} else if err != nil {
		return nil, fmt.Errorf("attach policy %s to %s: %w", req.Policy.Name, req.Cgroup, err)
	}
	return attached, nil
}

func (k kernel) Detach(id string) error {
	if !k.Has(id) {
		return nil
	}
	err := k.RemoveAfter(id, func(dir pins.Dir) error {
		// Unpinning alone would detach too, but only some time after this returns.
		if attached, err := link.LoadPinnedLink(dir.Path(linkPin), nil); err == nil {
			if err := errors.Join(attached.Detach(), attached.Close()); err != nil {
				return fmt.Errorf("detach the policy: %w", err)
			}
		}
		return nil
	})
	if agentRuns, _ := api.AgentRuns(); agentRuns {
		api.Nudge(id)
	}
	return err
}
