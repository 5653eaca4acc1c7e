package agent

import (
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/pilot"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// A roster finds the policies that one attachment's pilot compares, in the catalogue and the config.
type roster struct {
	mode engine.Mode
	log  *logrus.Entry
	// failed has the digests of the candidates that could not be simulated, or put in force.
	failed map[string]bool
	given  pilot.Options
}

func (r *roster) read() (options pilot.Options, err error) {
	if options.Model, err = pilot.HostModel(); err != nil || r.mode == engine.Fixed {
		return options, err
	}
	cfg, err := config.Load(config.Path)
	options.Candidates = pilot.Candidates(func(policy *bpf.Policy) bool { return cfg.Allows(policy.Name) && !r.failed[policy.Digest()] })
	options.DropOut = r.exclude
	return options, err
}

func (r *roster) options() (_ pilot.Options, err error) {
	r.given, err = r.read()
	return r.given, err
}

// outdated reports whether options would now give other policies. A broken config changes nothing.
func (r *roster) outdated() bool {
	now, err := r.read()
	same := func(a, b *bpf.Policy) bool { return a.Name == b.Name && a.Digest() == b.Digest() }
	return err == nil && (!same(now.Model, r.given.Model) || !slices.EqualFunc(now.Candidates, r.given.Candidates, same))
}

func (r *roster) exclude(policy *bpf.Policy, why error) {
	r.failed[policy.Digest()] = true
	r.log.WithError(why).Warnf("leaves %s out of its choice", policy.Name)
}
