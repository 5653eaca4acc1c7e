package install

import (
	"context"
	"errors"
)

// fixError is a fault that running install again does not cure.
type fixError struct{ cause, fix string }

func (e *fixError) Error() string { return e.cause + ": " + e.fix }

// Wiring is the state of one runtime, or of the agent.
type Wiring struct {
	Name string
	// Program is the runtime's own executable.
	Program string
	// Unused says why the runtime has no use for cachebpf.
	Unused string
	// Problem and Fix are empty when all is well.
	Problem, Fix string
	// ByHand says that the runtime cannot be wired, and that Fix is a way around that.
	ByHand bool
}

// Runtimes checks the wiring of each runtime that is present.
func (h *Host) Runtimes(ctx context.Context) []Wiring {
	var all []Wiring
	for _, t := range h.present() {
		wiring := h.inspect(ctx, t)
		wiring.Program = h.findProgram(t.daemon)
		all = append(all, wiring)
	}
	if h.hasOnlySnapDocker() {
		all = append(all, Wiring{Name: docker.name, Program: snapDaemon, Problem: snapProblem, Fix: snapFix, ByHand: true})
	}
	return all
}

// Agent checks the agent's units.
func (h *Host) Agent(ctx context.Context) Wiring {
	if !h.hasSystemd() {
		return Wiring{Name: agent.name, Unused: "there is no systemd to start it"}
	}
	return h.inspect(ctx, agent)
}

func (h *Host) inspect(ctx context.Context, t target) Wiring {
	wiring := Wiring{Name: t.name}
	err := t.check(ctx, h)
	if known, ok := errors.AsType[*fixError](err); ok {
		wiring.Problem, wiring.Fix = known.cause, known.fix
	} else if errors.Is(err, errNoPods) {
		wiring.Unused = err.Error()
	} else if err != nil {
		wiring.Problem, wiring.Fix = err.Error(), "sudo cachebpf install --reload "+t.name
	}
	return wiring
}
