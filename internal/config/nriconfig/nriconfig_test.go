package nriconfig

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestConfigErrors(t *testing.T) {
	for config, words := range map[string]string{
		"\ndefault_polcy = 'mru'":                                "line 2: unknown key",
		"\n[namespace_policies]\nbatch = 'mur'":                  "line 3: unknown policy",
		"[namespace_policies]\na = 'mru'\nA = 'fifo'":            "twice",
		"default_polcy = 'lru'":                                  `(did you mean "default_policy"?)`,
		"\n[defaults]\nmax-cach = '1g'":                          `line 2: in defaults: unknown annotation "cachebpf.max-cach" (did you mean`,
		"[defaults]\non-error = 'go on'":                         "unknown cachebpf.on-error value",
		"\n\n[namespace_defaults.a]\nmax-idle = 'soon'":          "line 3: in namespace_defaults.a: max-idle",
		"[namespace_defaults.a]\npolicy = 'mru'\nparam.nope = 1": "unknown parameter",
		"default_policy = 'mru'\n[defaults]\npolicy = 'lru'":     "twice",
		"oci_hook = 'cachebpf'":                                  "absolute",
		strings.Repeat("\n", 1<<20):                              "limit",
	} {
		if _, err := Parse([]byte(config)); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%.40q: got %v, want %q", config, err, words)
		}
	}
}

func TestConfigFromWindows(t *testing.T) {
	s, err := Parse([]byte("\ufeff[namespace_policies]\r\n\r\nBatch = 'lru'\r\n"))
	if err != nil || s.DefaultsFor("batch")["cachebpf.policy"] != "lru" {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestDefaultsAreLayered(t *testing.T) {
	c, err := Parse([]byte(`
[defaults]
policy = "lfu"
param.half_life = 4
Max_Idle = "1h"

[namespace_defaults]
tuned = {"cachebpf.param.half-life" = 8, drop = ["*.log", "*.wal"]}
Other = {cachebpf.policy = "mru", max-idle = "none"}

[namespace_policies]
out = "none"
`))
	if err != nil {
		t.Fatal(err)
	}
	for namespace, want := range map[string]Annotations{
		"any":   {"cachebpf.policy": "lfu", "cachebpf.param.half_life": "4", "cachebpf.max-idle": "1h"},
		"tuned": {"cachebpf.policy": "lfu", "cachebpf.param.half-life": "8", "cachebpf.max-idle": "1h", "cachebpf.drop": "*.log,*.wal"},
		"other": {"cachebpf.policy": "mru", "cachebpf.max-idle": "none"},
		"out":   {"cachebpf.policy": "none"},
	} {
		if diff := cmp.Diff(want, c.DefaultsFor(namespace)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", namespace, diff)
		}
	}
}
