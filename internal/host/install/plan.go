package install

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/internal/text"
)

// Options say how a plan is carried out.
type Options struct {
	// DryRun only says what would be done.
	DryRun bool
	// Reload makes the runtimes take up their new config, instead of saying how.
	Reload bool
	// DetachAll, if set, runs once the runtimes are unwired, before the agent stops.
	DetachAll func() error
	// Out gets a line for each step.
	Out io.Writer
}

// plan is all that an install or an uninstall will do. It is complete before
// anything is touched, so that one bad file stops the whole.
type plan struct {
	host    *Host
	changes []change
	notes   []string
	// These are systemctl commands, which follow the changes in this order.
	agentStart, reloads, agentStop [][]string
}

// add reports whether any of the changes had yet to be made.
func (p *plan) add(changes ...change) (changed bool) {
	for _, c := range changes {
		if p.host.holds(c) {
			continue
		}
		changed = true
		if !slices.ContainsFunc(p.changes, func(planned change) bool { return planned.name == c.name }) {
			p.changes = append(p.changes, c)
		}
	}
	return changed
}

func (p *plan) notef(format string, args ...any) {
	p.notes = append(p.notes, fmt.Sprintf(format, args...))
}

func (p *plan) carryOut(ctx context.Context, opts Options) error {
	if !opts.DryRun {
		if err := p.host.applyAll(p.changes); err != nil {
			return err
		}
	}
	for _, c := range p.changes {
		opts.announce(c.String())
	}
	if len(p.changes) == 0 {
		opts.say("No file needs to change.")
	}
	for _, note := range p.notes {
		opts.say(note)
	}
	if !p.host.live() {
		return nil
	}

	// A second run would find the files done and skip these steps, so one that
	// fails does not stop the others.
	errs := []error{opts.systemctl(ctx, p.agentStart...)}
	for _, reload := range p.reloads {
		if !opts.Reload || !p.host.systemdRuns() {
			opts.say(fmt.Sprintf("To finish, %[1]s %[2]s (running containers carry on): sudo systemctl %[1]s %[2]s", reload[0], reload[1]))
		} else if systemctl(ctx, "is-active", reload[1]) == nil {
			errs = append(errs, opts.systemctl(ctx, reload))
		}
	}
	if opts.DetachAll != nil {
		if opts.announce("detach all policies"); !opts.DryRun {
			errs = append(errs, opts.DetachAll())
		}
	}
	return errors.Join(append(errs, opts.systemctl(ctx, p.agentStop...))...)
}

func (o Options) say(line string) { _, _ = fmt.Fprintln(o.Out, text.Escape(line)) }

func (o Options) announce(step string) {
	if o.DryRun {
		step = "would " + step
	}
	o.say(step)
}

func (o Options) systemctl(ctx context.Context, commands ...[]string) error {
	for _, args := range commands {
		if o.announce("run systemctl " + strings.Join(args, " ")); o.DryRun {
			continue
		}
		if err := systemctl(ctx, args...); err != nil {
			return err
		}
	}
	return nil
}
