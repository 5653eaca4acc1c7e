package nriconfig

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/hook"
	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/policies"
)

// Annotations are cachebpf's, by their whole keys and without scopes.
type Annotations map[string]string

// Over returns what holds once these annotations are laid over wider ones, as a pod's over its
// namespace's. Another policy does not inherit the parameters, and "none" not the controls either.
func (a Annotations) Over(wider Annotations) Annotations {
	policy, named := a[inject.KeyPolicy]
	otherPolicy := named && policies.Normalize(policy) != policies.Normalize(wider[inject.KeyPolicy])
	all := Annotations{}
	for key, value := range wider {
		switch {
		case inject.IsControl(key) && inject.Is(policy, inject.NoPolicy):
		case strings.HasPrefix(key, inject.KeyParamPrefix) && (otherPolicy || a.setsParam(key)):
		default:
			all[key] = value
		}
	}
	maps.Copy(all, a)
	return all
}

func (a Annotations) setsParam(key string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(a)), func(own string) bool { return bpf.ParamName(own) == bpf.ParamName(key) })
}

// check finds what would fail every container that gets these defaults, whatever the host allows.
func (a Annotations) check() error {
	// Without a policy, ParseChoice would pass over a mistake in the other keys.
	wanted := maps.Clone(a)
	if !inject.Wanted(a) {
		wanted[inject.KeyPolicy] = policies.Auto
	}
	choice, err := hook.ParseChoice(wanted)
	if err == nil {
		_, err = request.Request{Policy: choice.Policy, Params: choice.Params, Controls: choice.Controls}.Check(config.Default())
	}
	return err
}

// annotationsOf reads a table of defaults. policy is what default_policy or namespace_policies has, if anything.
func annotationsOf(table map[string]any, policy string) (Annotations, error) {
	a := Annotations{}
	if policy != "" {
		a[inject.KeyPolicy] = policy
	}
	return a, a.addTable("", table)
}

// addTable takes keys with or without the prefix. TOML makes a table of a key with a dot, such as param.skip.
func (a Annotations) addTable(path string, table map[string]any) error {
	for _, name := range slices.Sorted(maps.Keys(table)) {
		key := path + strings.ToLower(strings.TrimSpace(name))
		if inner, isTable := table[name].(map[string]any); isTable {
			if err := a.addTable(key+".", inner); err != nil {
				return err
			}
			continue
		}
		if key = strings.TrimPrefix(key, inject.KeyPrefix); !strings.HasPrefix(inject.KeyPrefix+key, inject.KeyParamPrefix) {
			key = strings.ReplaceAll(key, "_", "-") // The file's other keys have underscores.
		}
		value := textOf(table[name])
		if other, twice := a[inject.KeyPrefix+key]; twice && !inject.Is(other, value) {
			return fmt.Errorf("%.60s is given twice, as %.60q and %.60q; remove one", key, other, value)
		}
		a[inject.KeyPrefix+key] = value
	}
	return nil
}

// textOf writes a TOML value as an annotation would have it.
func textOf(value any) string {
	list, isList := value.([]any)
	if !isList {
		return fmt.Sprint(value)
	}
	var items []string
	for _, item := range list {
		items = append(items, textOf(item))
	}
	return strings.Join(items, ",")
}
