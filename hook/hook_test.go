package hook

import (
	"flag"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/sirupsen/logrus"
	logtest "github.com/sirupsen/logrus/hooks/test"
	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/controls"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

type annotations = map[string]string

func TestParseChoice(t *testing.T) {
	got, err := ParseChoice(annotations{
		"cachebpf.policy": " Get-Scan ", "cachebpf.param.threads": "a,scan-* ", "cachebpf.on-error": "Continue", "other": "x",
	})
	want := Choice{Policy: "Get-Scan", Params: map[string]string{"threads": "a,scan-*"}, ContinueOnError: true}
	if err != nil || !cmp.Equal(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestControlsNeedNoPolicy(t *testing.T) {
	for policy, want := range map[string]string{"": "auto", "None": "noop", "lru": "lru"} {
		in := annotations{"cachebpf.max-cache": " 64m ", "cachebpf.keep": "none"}
		if policy != "" {
			in["cachebpf.policy"] = policy
		}
		got, err := ParseChoice(in)
		if err != nil || !cmp.Equal(got, Choice{Policy: want, Controls: annotations{"max-cache": "64m", "keep": "none"}}) {
			t.Errorf("%q: got %+v, %v", policy, got, err)
		}
	}
}

func TestParseChoiceErrors(t *testing.T) {
	many := annotations{"cachebpf.policy": "mru"}
	for i := range maxAnnotations {
		many[fmt.Sprint("cachebpf.param.p", i)] = "1"
	}
	for want, in := range map[string]annotations{
		`unknown annotation "cachebpf.polcy" (did you mean "cachebpf.policy"?)`: {"cachebpf.polcy": "mru"},
		`"continu" (did you mean "continue"?)`:                                  {"cachebpf.policy": "mru", "cachebpf.on-error": "continu"},
		"cachebpf.policy is empty":                                              {"cachebpf.policy": " "},
		"the limit is 1024 bytes":                                               {"cachebpf.policy": strings.Repeat("x", 1<<20)},
		"the limit is 64":                                                       many,
	} {
		if _, err := ParseChoice(in); err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 300 {
			t.Errorf("got %.300v, want %s", err, want)
		}
	}
}

func TestOnErrorHoldsWhateverElseIsWrong(t *testing.T) {
	keys := rapid.StringMatching(`cachebpf\.(param\.)?[a-z]{0,3}`)
	rapid.Check(t, func(t *rapid.T) {
		in := rapid.MapOf(keys, rapid.String()).Draw(t, "annotations")
		in["cachebpf.policy"], in["cachebpf.on-error"] = "mru", "continue"
		if choice, _ := ParseChoice(in); !choice.ContinueOnError {
			t.Fatal("on-error=continue is lost")
		}
		in["cachebpf.policy"] = "none"
		if choice, err := ParseChoice(in); err != nil || choice.Policy != "" {
			t.Fatalf("none gave %+v, %v", choice, err)
		}
	})
}

func TestFlags(t *testing.T) {
	got := Flags("web", annotations{"cachebpf.policy": "mru", "cachebpf.param.a": "b=c", "other": "x"})
	want := []string{"--name=web", "--annotation=cachebpf.param.a=b=c", "--annotation=cachebpf.policy=mru"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

// None of these states has a pid, so none gets as far as the host.
func TestCreateRuntime(t *testing.T) {
	const mru = `{"id": "c", "annotations": {"cachebpf.policy": "mru"}}`
	for name, c := range map[string]struct {
		state            string
		given            annotations
		refusal, warning string
	}{
		"no annotations":   {state: `{"id": "c"}`},
		"no pid":           {state: mru, refusal: "has no pid"},
		"no id":            {state: `{}`, refusal: "malformed container state: it has no id"},
		"empty":            {refusal: "malformed container state"},
		"cut short":        {state: mru[:20], refusal: "malformed container state"},
		"oversized":        {state: strings.Repeat(" ", maxStateBytes) + mru, refusal: "limit of 4MiB"},
		"given wins":       {state: mru, given: annotations{"cachebpf.policy": "none"}},
		"CRI-O":            {state: `{"id": "c", "annotations": {"cachebpf.policy": "mru", "io.container.manager": "cri-o"}}`},
		"continue":         {state: `{"id": "c", "annotations": {"cachebpf.polcy": "mru", "cachebpf.on-error": "continue"}}`, warning: "polcy"},
		"continue, unread": {state: "{", given: annotations{"cachebpf.policy": "mru", "cachebpf.on-error": "continue"}, warning: "malformed"},
	} {
		t.Run(name, func(t *testing.T) {
			log, logged := logtest.NewNullLogger()
			err := Hook{Annotations: c.given, Log: log}.CreateRuntime(strings.NewReader(c.state))
			if (err != nil) != (c.refusal != "") || !strings.Contains(fmt.Sprint(err), c.refusal) {
				t.Errorf("got %v, want the refusal %q", err, c.refusal)
			}
			entry, want := logged.LastEntry(), c.refusal+c.warning
			if (entry != nil) != (want != "") {
				t.Fatalf("logged %v, want %q", entry, want)
			}
			if entry != nil && (!strings.Contains(entry.Message, want) || (entry.Level == logrus.WarnLevel) != (c.warning != "")) {
				t.Errorf("logged %s: %s", entry.Level, entry.Message)
			}
		})
	}
}

func FuzzState(f *testing.F) {
	f.Add(`{"id": "c", "pid": 1, "annotations": {"cachebpf.policy": "mru", "cachebpf.param.skip": "1"}}`)
	f.Add(`{"id": "c", "annotations": {"cachebpf.\n": ""}}`)
	f.Fuzz(func(t *testing.T, stateJSON string) {
		state, _ := Hook{}.readState(strings.NewReader(stateJSON))
		choice, err := ParseChoice(state.Annotations)
		if err != nil && (choice.Policy != "" || strings.Contains(err.Error(), "\n")) {
			t.Errorf("got %+v with %q", choice, err)
		}
	})
}

func TestEachControlIsAnAnnotation(t *testing.T) {
	for _, name := range controls.Names {
		choice, err := ParseChoice(map[string]string{"cachebpf." + name: "value"})
		if err != nil || choice.Policy != "auto" || choice.Controls[name] != "value" {
			t.Errorf("%s: got %+v, %v", name, choice, err)
		}
	}
}
