package history

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestAChoiceIsKeptUntilItIsForgotten(t *testing.T) {
	s, choice := Store(t.TempDir()), Choice{Workload: "container:../a b", Policy: "mru", Reads: 3, Missed: 2, Modelled: 1}
	for _, want := range []Choice{{}, choice, {}} {
		want.Workload = choice.Workload
		if err := s.Remember(want); err != nil {
			t.Fatal(err)
		}
		if got, err := s.Choice(choice.Workload); err != nil || got.Policy != want.Policy || got.Missed != want.Missed {
			t.Errorf("got %+v, %v, want %+v", got, err, want)
		}
	}
}

func TestTheOldestChoicesGo(t *testing.T) {
	s := Store(t.TempDir())
	if err := os.Mkdir(filepath.Join(string(s), choicesDir), 0o700); err != nil {
		t.Fatal(err)
	}
	for i := range mostChoices {
		path := s.choicePath(fmt.Sprint(i))
		if os.WriteFile(path, []byte(`{"version":1,"value":{"policy":"lru"}}`), 0o600) != nil || os.Chtimes(path, time.Time{}, time.Unix(int64(i+1), 0)) != nil {
			t.Fatal("cannot write", path)
		}
	}
	if err := s.Remember(Choice{Workload: "new", Policy: "mru"}); err != nil {
		t.Fatal(err)
	}
	for workload, want := range map[string]string{"0": "", fmt.Sprint(mostChoices - 1): "lru", "new": "mru"} {
		if got, err := s.Choice(workload); err != nil || got.Policy != want {
			t.Errorf("%s: got %+v, %v", workload, got, err)
		}
	}
}

func TestTotalsAddUp(t *testing.T) {
	one := Totals{1, 2, -3, 4, 5}
	for name, c := range map[string]struct {
		stored, readErr string
		want            Totals
	}{
		"format 1":       {`{"version":1,"value":{"attachments":1,"read_bytes":2,"saved_bytes":-3,"saved_seconds":4,"cpu_seconds":5}}`, "", Totals{2, 4, -6, 8, 10}},
		"damaged":        {`{"vers`, "is damaged", one},
		"a later format": {`{"version":2}`, "upgrade it", Totals{}},
	} {
		s := Store(t.TempDir())
		if err := os.WriteFile(filepath.Join(string(s), totalsFile), []byte(c.stored), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := s.Totals(); (err == nil) != (c.readErr == "") || err != nil && !strings.Contains(err.Error(), c.readErr) {
			t.Errorf("%s: got %v", name, err)
		}
		err := s.Add(one)
		if got, _ := s.Totals(); got != c.want || (err == nil) != (c.want != Totals{}) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}
