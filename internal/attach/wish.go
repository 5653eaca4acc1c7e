package attach

import (
	"cmp"
	"fmt"
	"maps"
	"strings"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/policies"
)

// Wish is what is asked for a target.
type Wish struct {
	// Policy is empty for the one that the target has, with its parameters, or else for auto.
	Policy string
	Params map[string]string
	// Controls are applied over those that the target has.
	Controls controls.Settings
	// Declared marks the wish of a container's annotations or defaults, as against one made by hand.
	// It is whole, so it inherits nothing.
	Declared bool
}

// over completes the wish with what an attachment has. old is the zero record if there is none.
func (w Wish) over(old record) Wish {
	if w.Declared {
		old = record{}
	}
	if w.Policy == "" {
		params := map[string]string{}
		maps.Copy(params, old.Params)
		for name := range w.Params {
			maps.DeleteFunc(params, func(earlier, _ string) bool { return bpf.ParamName(earlier) == bpf.ParamName(name) })
		}
		maps.Copy(params, w.Params)
		w.Policy, w.Params = cmp.Or(old.Policy, policies.Auto), params
	}
	w.Controls = w.Controls.Over(old.Controls)
	return w
}

// Check returns the wish's policy, if all of the wish is valid and the host's config allows it.
func (w Wish) Check(cfg config.Config) (*bpf.Policy, error) {
	policy, err := policies.Lookup(w.Policy)
	if err != nil {
		return nil, err
	}
	if !cfg.Allows(policy.Name) {
		return nil, fmt.Errorf("policy %s is not allowed on this host; use one of [%s], or add it to allowed_policies in %s",
			policy.Name, strings.Join(cfg.AllowedPolicies, ", "), config.Path)
	}
	if _, err := w.Controls.Parse(); err != nil {
		return nil, err
	}
	set := w.Controls.Over(nil)
	for _, name := range controls.Names {
		if _, isSet := set[name]; isSet && !cfg.AllowsControl(name) {
			return nil, fmt.Errorf("%s is not allowed on this host; leave it out or set it to %s, or add it to allowed_controls in %s",
				name, controls.Off, config.Path)
		}
	}
	return policy, policy.CheckParams(w.Params)
}

// Outdated reports whether id has what was declared for it once, and that is not what is
// declared now. A wish without a policy stands for nothing. What was set by hand is never outdated.
func (m *Manager) Outdated(id string, now Wish) bool {
	rec, err := m.current(id)
	same := policies.Normalize(now.Policy) == policies.Normalize(rec.Policy) &&
		maps.Equal(now.Params, rec.Params) && maps.Equal(now.Controls.Over(nil), rec.Controls)
	return err == nil && rec.Declared && !same
}
