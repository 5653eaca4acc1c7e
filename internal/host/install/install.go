package install

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/text/suggest"
)

// ErrUnknownTarget means that a name is none of Names.
var ErrUnknownTarget = errors.New("cannot wire that")

// errNoPods means that a runtime is set up to run no pods.
var errNoPods = errors.New("it runs no pods")

// target is something that install can wire.
type target struct {
	name string
	// daemon is the program whose presence gives the target away.
	daemon string
	// needs are the programs of ours that it runs.
	needs []string
	// wire plans the wiring to the programs in binDir.
	wire   func(p *plan, binDir string) error
	unwire func(p *plan) error
	// check returns what is wrong with the wiring as it is.
	check func(ctx context.Context, h *Host) error
}

var (
	runtimes = []target{docker, podman, containerd, crio, k3s, rke2}
	targets  = append(slices.Clone(runtimes), agent)
)

// Names returns what Install and Uninstall take.
func Names() []string {
	var names []string
	for _, t := range targets {
		names = append(names, t.name)
	}
	return names
}

// lookUp returns each target once, in the order of targets.
func lookUp(names []string) ([]target, error) {
	wanted := map[string]bool{}
	for _, given := range names {
		name := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(given)), "-", "")
		if !slices.Contains(Names(), name) {
			return nil, fmt.Errorf("%w: %w", ErrUnknownTarget, suggest.Unknown("runtime", given, Names()))
		}
		wanted[name] = true
	}
	return slices.DeleteFunc(slices.Clone(targets), func(t target) bool { return !wanted[t.name] }), nil
}

func (h *Host) present() []target {
	return slices.DeleteFunc(slices.Clone(runtimes), func(t target) bool { return h.findProgram(t.daemon) == "" })
}

// Install wires the named runtimes, or else those that are present, and always
// the agent.
func (h *Host) Install(ctx context.Context, names []string, opts Options) error {
	chosen, err := lookUp(append(slices.Clone(names), agent.name))
	if err != nil {
		return err
	}
	if err := h.mayChange(opts); err != nil {
		return err
	}
	p := &plan{host: h}
	if len(names) == 0 {
		if chosen = append(h.present(), agent); h.hasOnlySnapDocker() {
			p.notef("Left docker alone: %v.", &fixError{snapProblem, snapFix})
		} else if len(chosen) == 1 {
			p.notef("Found no Docker, Podman, containerd, CRI-O, k3s or RKE2. Run install again once one is there.")
		}
	}
	var needs []string
	for _, t := range chosen {
		needs = append(needs, t.needs...)
	}
	binDir, err := p.placePrograms(needs)
	if err != nil {
		return err
	}
	for _, t := range chosen {
		switch err := t.wire(p, binDir); {
		case errors.Is(err, errNoPods) && len(names) == 0:
			p.notef("Left %s alone: %v.", t.name, err)
		case err != nil:
			return fmt.Errorf("%s: %w; nothing was changed", t.name, err)
		}
	}
	return p.carryOut(ctx, opts)
}

// Uninstall takes cachebpf out of the named runtimes, or else out of everything.
func (h *Host) Uninstall(ctx context.Context, names []string, opts Options) error {
	if len(names) == 0 {
		names = Names()
	}
	chosen, err := lookUp(names)
	if err != nil {
		return err
	}
	if err := h.mayChange(opts); err != nil {
		return err
	}
	p, err := h.planUninstall(chosen)
	if err != nil {
		return err
	}
	if chosen[0].name == docker.name && !opts.DryRun {
		if err := h.releaseDocker(ctx); err != nil {
			return fmt.Errorf("docker: %w", err)
		}
		// Only now is it settled which containers were made with the wrapper.
		if p, err = h.planUninstall(chosen); err != nil {
			return err
		}
	}
	return p.carryOut(ctx, opts)
}

func (h *Host) planUninstall(chosen []target) (*plan, error) {
	p := &plan{host: h}
	for _, t := range chosen {
		if err := t.unwire(p); err != nil {
			return nil, fmt.Errorf("%s: %w; nothing was changed", t.name, err)
		}
	}
	p.dropUnusedPlugin(chosen)
	return p, nil
}

func (h *Host) mayChange(opts Options) error {
	if h.live() && !opts.DryRun && os.Geteuid() != 0 {
		return errors.New("this changes system files: run it with sudo, or see what it would do with --dry-run")
	}
	return nil
}
