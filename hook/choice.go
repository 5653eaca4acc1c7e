package hook

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/text/suggest"
	"github.com/cachebpf/cachebpf/policies"
)

// Limits on a container's cachebpf annotations, which are untrusted.
const (
	maxAnnotations     = 64
	maxAnnotationBytes = 1024
)

// Choice is what a container's annotations ask for.
type Choice struct {
	// Policy is the name as it was written, or empty for no policy. Controls alone
	// get auto, and beside the policy none they get noop.
	Policy string
	Params map[string]string
	// Controls are the cache controls, by their keys without the prefix.
	Controls map[string]string
	// ContinueOnError lets the container start when the policy cannot be attached.
	ContinueOnError bool
}

// ParseChoice reads the cachebpf annotations among a container's. Whether the policy
// exists, and the values of parameters and controls, are checked when it is attached.
// ContinueOnError is valid even when there is an error.
func ParseChoice(annotations map[string]string) (Choice, error) {
	if !inject.Wanted(annotations) {
		return Choice{}, nil
	}
	choice := Choice{ContinueOnError: inject.Is(annotations[inject.KeyOnError], inject.OnErrorContinue)}
	keys := ownKeys(annotations)
	if len(keys) > maxAnnotations {
		return choice, fmt.Errorf("%d cachebpf annotations are too many; the limit is %d", len(keys), maxAnnotations)
	}
	for _, key := range keys {
		if err := choice.set(key, annotations[key]); err != nil {
			return Choice{ContinueOnError: choice.ContinueOnError}, err
		}
	}
	if choice.Policy == "" {
		choice.Policy = policies.Auto
	} else if inject.Is(choice.Policy, inject.NoPolicy) {
		choice.Policy, choice.Params = policies.Noop, nil
	}
	return choice, nil
}

func ownKeys(annotations map[string]string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(annotations)), func(key string) bool {
		return !strings.HasPrefix(key, inject.KeyPrefix)
	})
}

func (c *Choice) set(key, value string) error {
	if len(key)+len(value) > maxAnnotationBytes {
		return fmt.Errorf("annotation %.60q is too long; the limit is %d bytes with its value", key, maxAnnotationBytes)
	}
	value = strings.TrimSpace(value)
	switch param, isParam := strings.CutPrefix(key, inject.KeyParamPrefix); {
	case key == inject.KeyPolicy:
		if value == "" {
			return fmt.Errorf("%s is empty; give a policy's name, or %s", key, inject.NoPolicy)
		}
		c.Policy = value
	case key == inject.KeyOnError:
		if !c.ContinueOnError && !inject.Is(value, inject.OnErrorFail) {
			return suggest.Unknown(key+" value", value, []string{inject.OnErrorFail, inject.OnErrorContinue})
		}
	case inject.IsControl(key):
		if c.Controls == nil {
			c.Controls = map[string]string{}
		}
		c.Controls[strings.TrimPrefix(key, inject.KeyPrefix)] = value
	case isParam:
		if c.Params == nil {
			c.Params = map[string]string{}
		}
		c.Params[param] = value
	default:
		return suggest.Unknown("annotation", key, []string{
			inject.KeyPolicy, inject.KeyParamPrefix + "NAME", inject.KeyOnError,
			inject.KeyMaxCache, inject.KeyMaxIdle, inject.KeyKeep, inject.KeyDrop, inject.KeyReadahead,
		})
	}
	return nil
}

// Flags returns the flags for inject.Entry that give the hook a container's
// name and annotations, which it then takes in place of those in the OCI state.
func Flags(name string, annotations map[string]string) []string {
	flags := []string{"--name=" + name}
	for _, key := range ownKeys(annotations) {
		flags = append(flags, "--annotation="+key+"="+annotations[key])
	}
	return flags
}
