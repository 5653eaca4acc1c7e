// Package request has what a container asks for, however it asks: by annotations, flags or the Go API.
package request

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

// Request is untrusted until Check. It is stored as a part of a record.
type Request struct {
	// Policy is empty for the one that the target has, with its parameters, or else for auto.
	Policy string            `json:"policy"`
	Params map[string]string `json:"params,omitempty"`
	// Controls are applied over those that the target has.
	Controls controls.Settings `json:"controls,omitempty"`
	// Declared marks the request of a container's annotations or defaults, as against one made by hand.
	// It is whole, so it inherits nothing.
	Declared bool `json:"declared,omitempty"`
}

// Over completes the request with what an attachment has. old is zero if there is none.
func (r Request) Over(old Request) Request {
	if r.Declared {
		old = Request{}
	}
	if r.Policy == "" {
		params := map[string]string{}
		maps.Copy(params, old.Params)
		for name := range r.Params {
			maps.DeleteFunc(params, func(earlier, _ string) bool { return bpf.ParamName(earlier) == bpf.ParamName(name) })
		}
		maps.Copy(params, r.Params)
		r.Policy, r.Params = cmp.Or(old.Policy, policies.Auto), params
	}
	r.Controls = r.Controls.Over(old.Controls)
	return r
}

// Check returns the request's policy, if all of the request is valid and the host's config allows it.
func (r Request) Check(cfg config.Config) (*bpf.Policy, error) {
	policy, err := policies.Lookup(r.Policy)
	if err != nil {
		return nil, err
	}
	if !cfg.Allows(policy.Name) {
		return nil, fmt.Errorf("policy %s is not allowed on this host; use one of [%s], or add it to allowed_policies in %s",
			policy.Name, strings.Join(cfg.AllowedPolicies, ", "), config.Path)
	}
	if _, err := r.Controls.Parse(); err != nil {
		return nil, err
	}
	set := r.Controls.Over(nil)
	for _, name := range controls.Names {
		if _, isSet := set[name]; isSet && !cfg.AllowsControl(name) {
			return nil, fmt.Errorf("%s is not allowed on this host; leave it out or set it to %s, or add it to allowed_controls in %s",
				name, controls.Off, config.Path)
		}
	}
	return policy, policy.CheckParams(r.Params)
}

// Same reports whether two requests ask for the same.
func (r Request) Same(other Request) bool {
	return policies.Normalize(r.Policy) == policies.Normalize(other.Policy) &&
		maps.Equal(r.Params, other.Params) && maps.Equal(r.Controls.Over(nil), other.Controls.Over(nil))
}
