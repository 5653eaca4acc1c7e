package pagecache

import (
	"errors"
	"os"
	"testing"
	"testing/synctest"
	"time"
)

type countedProbe struct{ attached *int }

func (p countedProbe) Close() error { *p.attached--; return nil }

func TestProbesOnUsesStayOnlyWhileTheyAreHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		attached, attaches := 0, 0
		s := sight{attach: func() (closers, error) {
			if attaches++; attaches == 1 {
				return nil, os.ErrPermission
			}
			attached++
			return closers{countedProbe{&attached}}, nil
		}}
		expect := func(when string, wantAttached, wantAttaches int) {
			time.Sleep(2 * lingerTime)
			s.mu.Lock()
			defer s.mu.Unlock()
			if attached != wantAttached || attaches != wantAttaches {
				t.Fatalf("%s: %d attached, after %d tries", when, attached, attaches)
			}
		}
		if s.hold() == nil || s.hold() != nil {
			t.Fatal("only the first try should fail")
		}
		s.releaseSoon()
		if s.hold() != nil {
			t.Fatal("a second holder was refused")
		}
		expect("when one holder follows another", 1, 2)
		s.releaseSoon()
		expect("after the last", 0, 2)
		if s.hold() != nil || s.close() != nil || !errors.Is(s.hold(), os.ErrClosed) {
			t.Fatal("it should work until it is closed")
		}
		s.releaseSoon()
		expect("after a close", 0, 3)
	})
}
