package attach

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/record"
)

// Engine is one as a process other than the agent uses it. The methods are those of engine.Engine.
type Engine interface {
	Name() string
	Probe() error
	Attach(record.Record) error
	Detach(id string) error
	Inspect(spec engine.Spec, absence string) (engine.Stats, error)
	List() ([]string, error)
	MarkThreads(id string, tids []int, marked bool) error
}

// Engines returns all engines, the preferred one first. They wait so long for the agent to make a change.
func Engines(timeout time.Duration) []Engine {
	budget := config.Budget()
	return []Engine{remote{kernel.New(budget), timeout}, remote{portable.New(budget), timeout}}
}

// remote leaves every change to the agent. While none runs, it makes those itself that need none.
type remote struct {
	engine.Engine
	timeout time.Duration
}

func (r remote) Probe() error {
	if err := r.Engine.Probe(); err != nil || r.Name() == engine.Kernel {
		return err
	}
	return api.Probe()
}

func (r remote) Attach(rec record.Record) error {
	spec, err := rec.Spec()
	if err != nil {
		return err
	}
	if r.Name() == engine.Kernel && spec.Mode() == engine.Fixed && !spec.Controls.NeedReviews() {
		// An agent that this starts will estimate the saving.
		defer func() { _ = api.Probe() }()
		return api.Change(api.PathAttach, rec, r.timeout, func() error {
			attached, err := r.Engine.Attach(spec, engine.Owner{})
			if err != nil {
				return err
			}
			return attached.Close()
		})
	}
	if err = api.Change(api.PathAttach, rec, r.timeout, nil); errors.Is(err, engine.ErrUnavailable) && r.Name() == engine.Kernel {
		return fmt.Errorf("%s needs the agent: %w", cmp.Or(string(spec.Mode()), "a cache control"), err)
	}
	return err
}

// Detach need not tell the agent of an attachment without pins: it drops one whose record has gone.
func (r remote) Detach(id string) error {
	if !r.Has(id) {
		return nil
	}
	return api.Change(api.PathDetach, id, r.timeout, func() error { return r.Engine.Detach(id) })
}
