// Package nriconfig reads the NRI plugin's config. It is apart from the plugin so
// that doctor can check it without linking NRI into the hook.
package nriconfig

import (
	"errors"
	"fmt"
	"maps"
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
	// AllowedNamespaces may choose for themselves. Nil means all.
	AllowedNamespaces *[]string
	// OCIHook is the cachebpf on the host that the runtime is to run as a hook.
	// Empty means none, and nil leaves the choice to the plugin.
	OCIHook *string
	// ApplyToRunning lets a change of the defaults reach containers that have a policy already.
	ApplyToRunning bool

	defaults Annotations
	// byNamespace has each namespace's defaults, laid over those for all.
	byNamespace map[string]Annotations
}

type file struct {
	DefaultPolicy     policyName                `toml:"default_policy"`
	NamespacePolicies map[string]policyName     `toml:"namespace_policies"`
	Defaults          map[string]any            `toml:"defaults"`
	NamespaceDefaults map[string]map[string]any `toml:"namespace_defaults"`
	AllowedNamespaces *[]string                 `toml:"allowed_namespaces"`
	OCIHook           *string                   `toml:"oci_hook"`
	ApplyToRunning    bool                      `toml:"apply_to_running"`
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
	var f file
	if err := config.DecodeTOML(data, &f); err != nil {
		return Config{}, err
	}
	if f.OCIHook != nil && *f.OCIHook != "" && !filepath.IsAbs(*f.OCIHook) {
		return Config{}, errors.New("oci_hook must be an absolute path, or empty")
	}
	c := Config{AllowedNamespaces: f.AllowedNamespaces, OCIHook: f.OCIHook, ApplyToRunning: f.ApplyToRunning}
	if err := c.setDefaults(f, data); err != nil {
		return Config{}, err
	}
	return c, nil
}

func (c *Config) setDefaults(f file, data []byte) (err error) {
	layer := func(name string, table map[string]any, policy policyName, wider Annotations) (Annotations, error) {
		own, err := annotationsOf(table, policy.name)
		all := own.Over(wider)
		if err == nil {
			err = all.check()
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: in %s: %w", config.LineOf(data, name), name, err)
		}
		return all, nil
	}
	if c.defaults, err = layer("defaults", f.Defaults, f.DefaultPolicy, nil); err != nil {
		return err
	}
	policyOf, err := byNamespace("namespace_policies", f.NamespacePolicies)
	if err != nil {
		return err
	}
	tableOf, err := byNamespace("namespace_defaults", f.NamespaceDefaults)
	if err != nil {
		return err
	}
	c.byNamespace = map[string]Annotations{}
	for _, namespace := range slices.Concat(slices.Sorted(maps.Keys(tableOf)), slices.Sorted(maps.Keys(policyOf))) {
		if c.byNamespace[namespace], err = layer("namespace_defaults."+namespace, tableOf[namespace], policyOf[namespace], c.defaults); err != nil {
			return err
		}
	}
	return nil
}

// byNamespace spells a table's keys as Kubernetes does, in lower case.
func byNamespace[V any](name string, written map[string]V) (map[string]V, error) {
	table := map[string]V{}
	for key, value := range written {
		namespace := strings.ToLower(strings.TrimSpace(key))
		if _, twice := table[namespace]; twice {
			return nil, fmt.Errorf("%s has %q twice", name, namespace)
		}
		table[namespace] = value
	}
	return table, nil
}

// MayChoose tells whether the annotations of a namespace's pods count.
func (c Config) MayChoose(namespace string) bool {
	return c.AllowedNamespaces == nil || slices.ContainsFunc(*c.AllowedNamespaces, func(allowed string) bool {
		return inject.Is(allowed, namespace)
	})
}

// DefaultsFor returns a copy of the annotations that a namespace's containers start from.
func (c Config) DefaultsFor(namespace string) Annotations {
	defaults, ok := c.byNamespace[namespace]
	if !ok {
		defaults = c.defaults
	}
	return defaults.Over(nil)
}
