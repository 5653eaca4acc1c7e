package nriplugin

import (
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/containerd/nri/pkg/api"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/hook"
	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/config/nriconfig"
	"github.com/cachebpf/cachebpf/policies"
)

// scope says how closely an annotation is aimed at a container.
type scope int

const (
	scopeBare      scope = iota + 1 // KEY
	scopePod                        // KEY/pod
	scopeOwn                        // KEY on the container, which only CRI clients can set
	scopeContainer                  // KEY/container.NAME
)

// effective returns the cachebpf annotations that apply to a container, without
// their scopes. One with an unknown scope keeps it, and is reported as unknown.
func effective(pod *api.PodSandbox, ctr *api.Container) map[string]string {
	values, scopes := map[string]string{}, map[string]scope{}
	offer := func(key, value string, s scope) {
		if strings.HasPrefix(key, inject.KeyPrefix) && s > scopes[key] {
			values[key], scopes[key] = value, s
		}
	}
	for scoped, value := range pod.GetAnnotations() {
		switch key, suffix, _ := strings.Cut(scoped, "/"); {
		case suffix == "pod":
			offer(key, value, scopePod)
		case suffix == "container."+ctr.GetName():
			offer(key, value, scopeContainer)
		case !strings.HasPrefix(suffix, "container."):
			offer(scoped, value, scopeBare)
		}
	}
	for key, value := range ctr.GetAnnotations() {
		// CRI-O copies the pod's annotations to its containers.
		if podValue, ok := pod.GetAnnotations()[key]; !ok || podValue != value {
			offer(key, value, scopeOwn)
		}
	}
	// The closer scope wins also where the two spell a parameter differently.
	paramScopes := map[string]scope{}
	for key, s := range scopes {
		paramScopes[bpf.ParamName(key)] = max(paramScopes[bpf.ParamName(key)], s)
	}
	maps.DeleteFunc(values, func(key, _ string) bool {
		return strings.HasPrefix(key, inject.KeyParamPrefix) && scopes[key] < paramScopes[bpf.ParamName(key)]
	})
	// A pod's parameters may be meant for the policy of its other containers.
	maps.DeleteFunc(values, func(key, value string) bool {
		param, isParam := strings.CutPrefix(key, inject.KeyParamPrefix)
		return isParam && scopes[key] <= scopePod && scopes[inject.KeyPolicy] > scopePod &&
			lacksParam(values[inject.KeyPolicy], param, value)
	})
	// A container that opts out does so of the pod's controls too.
	maps.DeleteFunc(values, func(key, _ string) bool {
		return inject.IsControl(key) && scopes[key] < scopes[inject.KeyPolicy] && inject.Is(values[inject.KeyPolicy], inject.NoPolicy)
	})
	return values
}

func lacksParam(policyName, param, value string) bool {
	policy, err := policies.Lookup(policyName)
	return err == nil && errors.Is(policy.CheckParams(map[string]string{param: value}), bpf.ErrUnknownParam)
}

// decision is what one container is to get.
type decision struct {
	hook.Choice
	// annotations ask the OCI hook for the same.
	annotations map[string]string
}

// decide settles a container's policy. With an error, ContinueOnError says
// whether the container may start all the same, on Policy if that is set.
func decide(cfg nriconfig.Config, namespace string, asked nriconfig.Annotations) (decision, error) {
	_, named := asked[inject.KeyPolicy]
	wanted, defaults := inject.Wanted(asked), cfg.DefaultsFor(namespace)
	switch {
	case cfg.MayChoose(namespace) && (named || wanted):
		if !inject.Wanted(defaults) {
			delete(defaults, inject.KeyPolicy) // Controls alone get auto, also where the default is none.
		}
		return decisionFor(asked.Over(defaults))
	case cfg.MayChoose(namespace):
		return byDefault(asked.Over(defaults))
	case !wanted:
		return byDefault(defaults)
	}
	d, _ := byDefault(defaults) // They were checked with the config.
	d.ContinueOnError = inject.Is(asked.Over(defaults)[inject.KeyOnError], inject.OnErrorContinue)
	return d, fmt.Errorf("pods in namespace %q may not choose a policy; remove their %s* annotations, or add it to the NRI plugin's allowed_namespaces",
		namespace, inject.KeyPrefix)
}

// byDefault is for a container that asked for nothing, and so is not failed unless on-error says so.
func byDefault(annotations nriconfig.Annotations) (decision, error) {
	return decisionFor(annotations.Over(nriconfig.Annotations{inject.KeyOnError: inject.OnErrorContinue}))
}

func decisionFor(annotations nriconfig.Annotations) (decision, error) {
	choice, err := hook.ParseChoice(annotations)
	return decision{choice, annotations}, err
}
