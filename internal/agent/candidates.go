package agent

import (
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/auto"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
)

// candidates finds the policies that one attachment's estimator compares, in the catalogue and the config.
type candidates struct {
	mode engine.Mode
	log  *logrus.Entry
	// failed has the digests of those that have shown a fault of their own.
	failed map[string]bool
	given  auto.Options
}

func (c *candidates) read() (options auto.Options, err error) {
	if options.Model, err = auto.HostModel(); err != nil || c.mode == engine.Fixed {
		return options, err
	}
	cfg, err := config.Load(config.Path)
	options.Candidates = auto.Candidates(func(policy *bpf.Policy) bool { return cfg.Allows(policy.Name) && !c.failed[policy.Digest()] })
	options.DropOut = c.exclude
	return options, err
}

func (c *candidates) options() (_ auto.Options, err error) {
	c.given, err = c.read()
	return c.given, err
}

// outdated reports whether options would now give other policies. A broken config changes nothing.
func (c *candidates) outdated() bool {
	now, err := c.read()
	same := func(a, b *bpf.Policy) bool { return a.Name == b.Name && a.Digest() == b.Digest() }
	return err == nil && (!same(now.Model, c.given.Model) || !slices.EqualFunc(now.Candidates, c.given.Candidates, same))
}

func (c *candidates) exclude(policy *bpf.Policy, why error) {
	c.failed[policy.Digest()] = true
	c.log.WithError(why).Warnf("leaves %s out of its choice", policy.Name)
}
