// Package portable runs policies on an unmodified kernel. This is its client,
// and what the client shares with the agent, which does the work.
package portable

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/policies"
)

type portable struct {
	pins.Store
	agent *api.Syncer
}

// New returns the portable engine.
func New() engine.Engine { return portable{Store, new(api.Syncer)} }

func (portable) Name() string { return engine.Portable }

// CheckKernel returns an error unless the agent can start. Whether its probes fit the kernel shows when it tries them.
func CheckKernel() error {
	return cmp.Or(engine.CheckBTF(), pins.Check())
}

func (portable) Probe() error {
	if err := CheckKernel(); err != nil {
		return err
	}
	return api.Probe()
}

func (portable) Attach(req engine.Request) error {
	spec := api.Spec{Cgroup: req.Cgroup, Policy: req.Policy.Name, Params: req.Params, MaxPages: req.MaxPages}
	if len(req.Controls) > 0 {
		if err := api.RequireControls(req.ID); err != nil {
			return err
		}
		spec.Controls, spec.InContainer = req.Controls, req.InContainer
	}
	if !policies.IsBuiltin(spec.Policy) {
		spec.Digest = req.Policy.Digest()
	}
	// An agent that took the request and gave no answer may have carried it out.
	unsettled := false
	err := api.Retry(func() error {
		_, err := api.Call(api.Request{Op: api.OpAttach, ID: req.ID, Spec: spec})
		unsettled = unsettled || errors.Is(err, api.ErrNoAnswer) || errors.Is(err, api.ErrSlow)
		return err
	})
	if err != nil && unsettled {
		return fmt.Errorf("%w: %w", engine.ErrUnsettled, err)
	}
	return err
}

func (p portable) Detach(id string) error {
	if !p.Has(id) {
		return nil
	}
	return api.Retry(func() error {
		agentRuns, err := api.UnlessAgentRuns(func() error { return p.Remove(id) })
		if !agentRuns {
			return err
		}
		// An agent that has its lock but no socket is just starting or ending.
		if _, err = api.Call(api.Request{Op: api.OpDetach, ID: id}); errors.Is(err, engine.ErrUnavailable) {
			return errors.Join(api.ErrNoAnswer, err)
		}
		return err
	})
}
