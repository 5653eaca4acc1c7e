package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/policies"
)

func runLine(line string) (stdout, stderr string, status int) {
	var out, errOut strings.Builder
	root := newRootCommand()
	root.SetArgs(strings.Split(line, " "))
	root.SetIn(strings.NewReader(""))
	root.SetOut(&out)
	root.SetErr(&errOut)
	status = execute(root)
	return out.String(), errOut.String(), status
}

func TestExitStatusAndStreams(t *testing.T) {
	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"--version", 0, "cachebpf "},
		{"--help", 0, "Examples:"},
		{"completion bash", 0, "complete -o default"},
		{"__complete attach web ", 0, "mru\n"},
		{"policies MRU", 0, "Good at: "},
		{"policies mur", 1, `unknown policy "mur"`},
		{"policies \x1b[2J", 1, `\x1b[2J`},
		{"stats", 2, "status"},
		{"status --jsno", 2, "unknown flag"},
		{"completion", 2, "a subcommand is needed"},
		{"attach web", 2, "give a policy"},
		{"attach web --max-cache 64", 2, `--max-cache="64": use a size`},
		{"attach web lru --keep a --keep [", 2, "not closed"},
		{"attach web --drop=", 2, "give patterns"},
		{"simulate --policy lru --max-cache 25% trace", 2, "--pages"},
		{"files", 2, "accepts 1 arg"},
		{"attach web mru --param skip", 2, "NAME=VALUE"},
		{"hook prestart", 2, "invalid argument"},
		{"threads web delete 1", 2, "add, del"},
		{"threads web add 0", 2, "not a thread id"},
		{"record web", 2, "output"},
		{"record web -o x --duration -1s", 2, "negative"},
		{"advise web --pages 0", 2, "--pages is 0"},
		{"advise web --plot curves.jpg", 2, ".svg or .png"},
		{"advise web --plot /absent/curves.svg", 1, "no such file"},
		{"top --interval 0", 2, "too short"},
		{"metrics --listen 9847", 2, "HOST:PORT"},
	} {
		stdout, stderr, status := runLine(c.line)
		got := stdout
		if c.status != 0 {
			got = stderr
		}
		if status != c.status || !strings.Contains(got, c.want) || (status != 0 && stdout != "") {
			t.Errorf("%q: status %d, output %.200q, errors %q; want %d and %q", c.line, status, stdout, stderr, c.status, c.want)
		}
	}
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for _, cmd := range newRootCommand().Commands() {
		if cmd.Name() != "agent" && !strings.Contains(cmd.Example, "cachebpf "+cmd.Name()) {
			t.Errorf("%s has no example", cmd.Name())
		}
	}
}

func TestPoliciesAsJSON(t *testing.T) {
	stdout, _, _ := runLine("policies --json")
	var reports []map[string]any
	if err := json.Unmarshal([]byte(stdout), &reports); err != nil || len(reports) != len(policies.Names()) {
		t.Fatalf("got %s, %v", stdout, err)
	}
	for i, name := range policies.Names() {
		if report := reports[i]; report["name"] != name || report["wins"] == "" || report["params"] == nil {
			t.Errorf("%s: got %v", name, report)
		}
	}
}
