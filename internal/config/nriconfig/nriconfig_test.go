package nriconfig

import (
	"strings"
	"testing"
)

func TestConfigErrors(t *testing.T) {
	for config, words := range map[string]string{
		"\ndefault_polcy = 'mru'":                     "line 2: unknown key",
		"\n[namespace_policies]\nbatch = 'mur'":       "line 3: unknown policy",
		"[namespace_policies]\na = 'mru'\nA = 'fifo'": "twice",
		"oci_hook = 'cachebpf'":                       "absolute",
		strings.Repeat("\n", 1<<20):                   "limit",
	} {
		if _, err := Parse([]byte(config)); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%.40q: got %v, want %q", config, err, words)
		}
	}
}

func TestConfigFromWindows(t *testing.T) {
	s, err := Parse([]byte("\ufeff[namespace_policies]\r\n\r\nBatch = 'lru'\r\n"))
	if err != nil || s.DefaultFor("batch") != "lru" {
		t.Errorf("got %+v, %v", s, err)
	}
}
