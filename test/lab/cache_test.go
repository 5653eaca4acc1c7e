package lab

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func emptyLab(t *testing.T) *Lab {
	t.Helper()
	t.Setenv("CACHEBPF_CACHE", t.TempDir())
	l, err := New(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	l.repo = t.TempDir()
	return l
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
		t.Fatal(err)
	}
}

func TestArtifactIsBuiltOnceForEachInput(t *testing.T) {
	l := emptyLab(t)
	var builds atomic.Int32
	a := artifact{name: "a", doing: "building", files: []string{"in"}, build: func(string) error {
		builds.Add(1)
		return nil
	}}
	for _, step := range []struct {
		input  string
		builds int32
	}{{"one", 1}, {"one", 1}, {"two", 2}, {"one", 2}} {
		write(t, l.path("in/file"), step.input)
		var users sync.WaitGroup
		for range 4 {
			users.Go(func() {
				if _, err := l.get(t.Context(), a); err != nil {
					t.Error(err)
				}
			})
		}
		users.Wait()
		if got := builds.Load(); got != step.builds {
			t.Fatalf("after input %q: %d builds, want %d", step.input, got, step.builds)
		}
	}
}

func TestFailedBuildIsNotCached(t *testing.T) {
	l, failure := emptyLab(t), errors.New("failed")
	a := artifact{name: "a", doing: "building", build: func(string) error { return failure }}
	for range 2 {
		if _, err := l.get(t.Context(), a); !errors.Is(err, failure) {
			t.Fatalf("got %v, want %v", err, failure)
		}
	}
}

func TestSlotsLimitGuests(t *testing.T) {
	l := emptyLab(t)
	take := func() *os.File {
		slot, err := l.takeSlot(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { slot.Close() })
		return slot
	}
	first := take()
	for range Slots() - 1 {
		take()
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := l.takeSlot(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("with every slot taken: got %v, want to wait", err)
	}
	first.Close()
	take()
}
