package inject

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestWanted(t *testing.T) {
	for _, c := range []struct {
		annotations map[string]string
		want        bool
	}{
		{nil, false},
		{map[string]string{"example.com/cachebpf.policy": "mru"}, false},
		{map[string]string{KeyPolicy: " None", "cachebpf.typo": "x"}, false},
		{map[string]string{KeyOnError: "fail", "cachebpf.param.skip": "1"}, false},
		{map[string]string{KeyPolicy: "mru"}, true},
		{map[string]string{KeyPolicy: ""}, true},
		{map[string]string{KeyKeep: "none"}, false},
		{map[string]string{KeyDrop: "*.wal"}, true},
		{map[string]string{KeyPolicy: "none", KeyMaxIdle: "1m"}, true},
		{map[string]string{"cachebpf.polcy": "mru"}, true},
	} {
		if got := Wanted(c.annotations); got != c.want {
			t.Errorf("Wanted(%v) = %t", c.annotations, got)
		}
	}
}

const bundleSpec = `{
	"ociVersion": "1.2.0",
	"future": {"field": [1, "two"]},
	"process": {"rlimits": [{"type": "RLIMIT_CORE", "hard": 18446744073709551615, "soft": 9007199254740993}]},
	"annotations": {"cachebpf.policy": "mru"},
	"hooks": {"createRuntime": [{"path": "/other", "novel": true}], "prestart": [{"path": "/network"}]}
}`

func TestAddHooksKeepsTheRest(t *testing.T) {
	edited, err := AddHooks([]byte(bundleSpec), "/bin/cachebpf")
	if err != nil {
		t.Fatal(err)
	}
	for _, kept := range []string{`"future": {"field": [1, "two"]}`, "18446744073709551615", "9007199254740993", `"novel":true`} {
		if !bytes.Contains(edited, []byte(kept)) {
			t.Errorf("%s is lost from %s", kept, edited)
		}
	}
	var got specs.Spec
	if err := json.Unmarshal(edited, &got); err != nil {
		t.Fatal(err)
	}
	timeout := timeoutSeconds
	want := &specs.Hooks{
		Prestart: []specs.Hook{{Path: "/network"}}, //nolint:staticcheck // Docker still uses it.
		CreateRuntime: []specs.Hook{
			{Path: "/other"},
			{Path: "/bin/cachebpf", Args: []string{"cachebpf", "hook", "createRuntime"}, Timeout: &timeout},
		},
		Poststop: []specs.Hook{{Path: "/bin/cachebpf", Args: []string{"cachebpf", "hook", "poststop"}, Timeout: &timeout}},
	}
	if diff := cmp.Diff(want, got.Hooks); diff != "" {
		t.Error(diff)
	}
}

func FuzzAddHooks(f *testing.F) {
	for _, seed := range []string{bundleSpec, `{}`, `null`, `{"hooks":null}`, `{"hooks":{"poststop":null}}`, `{"hooks":[]}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, spec []byte) {
		once, err := AddHooks(spec, "/bin/cachebpf")
		if err != nil {
			return
		}
		if bytes.Count(once, []byte(`["cachebpf","hook",`)) < 2 {
			t.Errorf("a hook is missing from %s", once)
		}
		if twice, err := AddHooks(once, "/elsewhere/cachebpf"); err != nil || !bytes.Equal(once, twice) {
			t.Errorf("a second pass made %s of %s, %v", twice, once, err)
		}
	})
}
