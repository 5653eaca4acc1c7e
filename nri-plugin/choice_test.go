package nriplugin

import (
	"flag"
	"strings"
	"testing"

	"github.com/containerd/nri/pkg/api"
	nri "github.com/containerd/nri/pkg/plugin"
	"github.com/google/go-cmp/cmp"
	"github.com/sirupsen/logrus/hooks/test"
	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/hook"
	"github.com/cachebpf/cachebpf/hook/inject"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

type annotations = map[string]string

const fleetConfig = `
default_policy = "FIFO"
allowed_namespaces = ["Team", "batch"]

[namespace_policies]
batch = "lru"
kube-system = "none"
`

const tunedConfig = `
[namespace_defaults]
db = {policy = "lfu", param.half_life = 4, drop = "*.wal"}
ci = {max-cache = "64m", on-error = "fail"}
`

func configured(t *testing.T, config string) *plugin {
	t.Helper()
	log, _ := test.NewNullLogger()
	p := &plugin{opts: Options{Log: log}}
	if _, err := p.Configure(t.Context(), config, "containerd", "2.0"); err != nil {
		t.Fatal(err)
	}
	return p
}

func TestWhatAContainerGets(t *testing.T) {
	const policy, onError = inject.KeyPolicy, inject.KeyOnError
	byDefault := func(name string) hook.Choice { return hook.Choice{Policy: name, ContinueOnError: true} }
	for name, c := range map[string]struct {
		config, namespace string
		pod, own          annotations
		want              hook.Choice
		wantErr           string
	}{
		"nothing asked":       {},
		"pod":                 {pod: annotations{policy: "mru"}, want: hook.Choice{Policy: "mru"}},
		"another container's": {pod: annotations{policy + "/container.db": "mru"}},
		"container opts out":  {pod: annotations{policy: "mru", policy + "/container.app": "none"}},
		"container's own":     {pod: annotations{policy + "/pod": "mru"}, own: annotations{policy: "lru"}, want: hook.Choice{Policy: "lru"}},
		"copied from the pod": {
			pod: annotations{policy: "mru", policy + "/pod": "lru"}, own: annotations{policy: "mru"}, want: hook.Choice{Policy: "lru"},
		},
		"parameter for the others": {
			pod: annotations{"cachebpf.param.theirs": "1", policy + "/container.app": "lru"}, want: hook.Choice{Policy: "lru"},
		},
		"parameter for this one": {
			pod:  annotations{"cachebpf.param.p/container.app": "1", policy: "lru"},
			want: hook.Choice{Policy: "lru", Params: annotations{"p": "1"}},
		},
		"parameter in both spellings": {
			pod:  annotations{"cachebpf.param.half_life": "4", "cachebpf.param.half-life/container.app": "8", policy: "lfu"},
			want: hook.Choice{Policy: "lfu", Params: annotations{"half-life": "8"}},
		},
		"namespace's annotations": {
			config: tunedConfig, namespace: "db",
			want: hook.Choice{Policy: "lfu", Params: annotations{"half_life": "4"}, Controls: annotations{"drop": "*.wal"}, ContinueOnError: true},
		},
		"own policy, namespace's control": {
			config: tunedConfig, namespace: "db", pod: annotations{policy: "mru"},
			want: hook.Choice{Policy: "mru", Controls: annotations{"drop": "*.wal"}},
		},
		"opts out of the namespace's all": {config: tunedConfig, namespace: "db", pod: annotations{policy: "none"}},
		"default control alone": {
			config: tunedConfig, namespace: "ci", want: hook.Choice{Policy: "auto", Controls: annotations{"max-cache": "64m"}},
		},
		"misspelt scope": {pod: annotations{policy + "/contianer.app": "mru"}, wantErr: "unknown annotation"},

		"controls alone": {
			pod:  annotations{"cachebpf.max-cache": "1g", "cachebpf.max-cache/container.app": "2g", "cachebpf.drop/container.db": "*"},
			want: hook.Choice{Policy: "auto", Controls: annotations{"max-cache": "2g"}},
		},
		"opts out of a control":    {pod: annotations{"cachebpf.keep": "a", "cachebpf.keep/container.app": "none"}},
		"opts out of all controls": {pod: annotations{"cachebpf.keep": "a", policy + "/container.app": "none"}},
		"control and default": {
			config: fleetConfig, namespace: "batch", pod: annotations{"cachebpf.keep": "a"},
			want: hook.Choice{Policy: "lru", Controls: annotations{"keep": "a"}},
		},
		"may not control": {config: fleetConfig, namespace: "other", pod: annotations{"cachebpf.keep": "a"}, wantErr: "allowed_namespaces"},

		"host default":        {config: fleetConfig, namespace: "other", want: byDefault("FIFO")},
		"namespace default":   {config: fleetConfig, namespace: "batch", want: byDefault("lru")},
		"namespace has none":  {config: fleetConfig, namespace: "kube-system"},
		"may choose":          {config: fleetConfig, namespace: "team", pod: annotations{policy: "mru"}, want: hook.Choice{Policy: "mru"}},
		"may opt out":         {config: fleetConfig, namespace: "team", pod: annotations{policy: "none"}},
		"insists on default":  {config: fleetConfig, namespace: "team", pod: annotations{onError: "fail"}, want: hook.Choice{Policy: "FIFO"}},
		"may not choose":      {config: fleetConfig, namespace: "other", pod: annotations{policy: "mru"}, wantErr: "allowed_namespaces"},
		"may not, continues":  {config: fleetConfig, namespace: "other", pod: annotations{policy: "mru", onError: "continue"}, want: byDefault("FIFO")},
		"may not opt out":     {config: fleetConfig, namespace: "other", pod: annotations{policy: "none"}, want: byDefault("FIFO")},
		"nobody may choose":   {config: "allowed_namespaces = []", pod: annotations{policy: "mru"}, wantErr: "allowed_namespaces"},
		"bad config, unasked": {config: "["},
		"bad config, asked":   {config: "[", pod: annotations{policy: "mru"}, wantErr: "line 1"},
		"bad config, continue": {
			config: "[", pod: annotations{policy: "mru", onError: "continue"}, want: byDefault(""),
		},
	} {
		t.Run(name, func(t *testing.T) {
			pod := &api.PodSandbox{Namespace: c.namespace, Annotations: c.pod}
			got, err := configured(t, c.config).examine(pod, &api.Container{Name: "app", Annotations: c.own})
			if c.wantErr != "" {
				if err == nil || !strings.Contains(err.Error(), c.wantErr) {
					t.Errorf("got error %v, want %q", err, c.wantErr)
				}
			} else if diff := cmp.Diff(c.want, got.Choice); diff != "" || err != nil {
				t.Errorf("error %v, choice (-want +got):\n%s", err, diff)
			}
		})
	}
}

func TestScopesAreThoseOfNRI(t *testing.T) {
	key := rapid.Custom(func(t *rapid.T) string {
		return inject.KeyPolicy + rapid.SampledFrom([]string{"", "/pod", "/container.a", "/container.ab"}).Draw(t, "scope")
	})
	rapid.Check(t, func(t *rapid.T) {
		pod := &api.PodSandbox{Annotations: rapid.MapOfN(key, rapid.String(), 0, 4).Draw(t, "annotations")}
		want, wantSet := nri.GetEffectiveAnnotation(pod, inject.KeyPolicy, "a")
		if got, set := effective(pod, &api.Container{Name: "a"})[inject.KeyPolicy]; got != want || set != wantSet {
			t.Fatalf("got %q, %t; want %q, %t", got, set, want, wantSet)
		}
	})
}

func TestHookIsAddedOnlyWhenConfigured(t *testing.T) {
	pod := &api.PodSandbox{Namespace: "ns", Name: "web", Annotations: annotations{"cachebpf.policy/pod": "mru"}}
	ctr := &api.Container{Name: "app"}
	if adjustment, _, err := configured(t, "").CreateContainer(t.Context(), pod, ctr); adjustment != nil || err != nil {
		t.Errorf("got %v, %v", adjustment, err)
	}
	adjustment, _, err := configured(t, `oci_hook = "/bin/c"`).CreateContainer(t.Context(), pod, ctr)
	if err != nil {
		t.Fatal(err)
	}
	got := adjustment.GetHooks().GetCreateRuntime()[0]
	const want = "/bin/c: cachebpf hook createRuntime --name=ns/web/app --annotation=cachebpf.policy=mru"
	if line := got.GetPath() + ": " + strings.Join(got.GetArgs(), " "); line != want || got.GetTimeout().GetValue() == 0 {
		t.Errorf("got %q with timeout %v", line, got.GetTimeout())
	}
}

func FuzzDecide(f *testing.F) {
	f.Add(fleetConfig, "team", "cachebpf.policy/container.app", "mru")
	f.Fuzz(func(t *testing.T, config, namespace, key, value string) {
		pod := &api.PodSandbox{Namespace: namespace, Annotations: annotations{key: value}}
		_, err := configured(t, config).examine(pod, &api.Container{Name: "app"})
		if err != nil && !strings.HasPrefix(key, inject.KeyPrefix) {
			t.Errorf("refused a container that asked for nothing: %v", err)
		}
	})
}
