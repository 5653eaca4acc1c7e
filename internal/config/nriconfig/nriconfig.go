// Package nriconfig reads the NRI plugin's config. It is apart from the plugin so
// that doctor can check it without linking NRI into the hook.
package nriconfig

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/text"
	"github.com/cachebpf/cachebpf/policies"
)

// Config is the content of the plugin's config file.
type Config struct {
	DefaultPolicy     policyName            `toml:"default_policy"`
	NamespacePolicies map[string]policyName `toml:"namespace_policies"`
	// AllowedNamespaces may choose for themselves. Nil means all.
	AllowedNamespaces *[]string `toml:"allowed_namespaces"`
	// OCIHook is the cachebpf on the host that the runtime is to run as a hook.
	// Empty means none, and nil leaves the choice to the plugin.
	OCIHook *string `toml:"oci_hook"`
}

// policyName is a policy of the catalogue, or none. It is a struct because the
// decoder would fill a string without asking UnmarshalText.
type policyName struct{ name string }

func (p *policyName) UnmarshalText(value []byte) error {
	if p.name = string(value); inject.Is(p.name, inject.NoPolicy) {
		return nil
	}
	_, err := policies.Lookup(p.name)
	return err
}

// Parse reads the content of a config file, which may be empty.
func Parse(data []byte) (Config, error) {
	if len(data) > config.MaxFileBytes {
		return Config{}, fmt.Errorf("%w of %d KiB", text.ErrTooLarge, config.MaxFileBytes>>10)
	}
	data, err := text.Decode(data)
	if err != nil {
		return Config{}, err
	}
	var c Config
	if err := config.DecodeTOML(data, &c); err != nil {
		return Config{}, err
	}
	if c.OCIHook != nil && *c.OCIHook != "" && !filepath.IsAbs(*c.OCIHook) {
		return Config{}, errors.New("oci_hook must be an absolute path, or empty")
	}
	// Kubernetes has only lower-case namespaces.
	written := c.NamespacePolicies
	c.NamespacePolicies = map[string]policyName{}
	for key, policy := range written {
		namespace := strings.ToLower(strings.TrimSpace(key))
		if _, twice := c.NamespacePolicies[namespace]; twice {
			return Config{}, fmt.Errorf("namespace_policies has %q twice", namespace)
		}
		c.NamespacePolicies[namespace] = policy
	}
	return c, nil
}

// MayChoose tells whether the annotations of a namespace's pods count.
func (c Config) MayChoose(namespace string) bool {
	return c.AllowedNamespaces == nil || slices.ContainsFunc(*c.AllowedNamespaces, func(allowed string) bool {
		return inject.Is(allowed, namespace)
	})
}

// DefaultFor is empty for a namespace without a default.
func (c Config) DefaultFor(namespace string) string {
	if policy, ok := c.NamespacePolicies[namespace]; ok {
		return policy.name
	}
	return c.DefaultPolicy.name
}
