package budget

import (
	"errors"
	"flag"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestTheBudgetIsNeverOverdrawn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit := rapid.Uint64Range(1<<20, 1<<30).Draw(t, "limit")
		b := &Budget{Limit: func() uint64 { return limit }}
		shares := []*Share{b.Share(), b.Share(), b.Share()}
		for range 30 {
			share, bytes := rapid.SampledFrom(shares).Draw(t, "share"), rapid.Uint64Range(0, limit).Draw(t, "bytes")
			claim := rapid.SampledFrom([]Claim{Wanted, Needed}).Draw(t, "claim")
			before, left := share.Bytes(), b.Left(claim)
			err := share.Resize(bytes, claim)
			if (err == nil) != (bytes <= before+left) || err != nil && share.Bytes() != before {
				t.Fatalf("from %d, with %d left: %v", before, left, err)
			}
			if sum := shares[0].Bytes() + shares[1].Bytes() + shares[2].Bytes(); sum != b.Taken() || sum > limit {
				t.Fatalf("the shares have %d, and the budget has given %d", sum, b.Taken())
			}
			if claim == Wanted && err == nil && bytes > before && b.Left(Needed) < min(limit/4, mostReserved) {
				t.Fatalf("only %d is left for new attachments", b.Left(Needed))
			}
		}
	})
}

type thing struct{ closed *int }

func (thing) Bytes() uint64  { return 7 }
func (t thing) Close() error { *t.closed++; return nil }

func TestASharedThingThatFailsToOpenIsTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, opens, closed := &Budget{}, 0, 0
		s := Shared[thing]{Share: b.Share(), Linger: time.Second, Open: func() (thing, error) {
			if opens++; opens == 1 {
				return thing{}, errors.New("not now")
			}
			return thing{&closed}, nil
		}}
		for _, works := range []bool{false, true} {
			for range 2 {
				if _, err := s.Acquire(); (err == nil) != works {
					t.Fatalf("got %v", err)
				}
			}
			time.Sleep(2 * failureMemory)
		}
		release := func(wait time.Duration) { s.Release(); time.Sleep(wait); synctest.Wait() }
		release(0)
		release(s.Linger / 2)
		if _, err := s.Acquire(); err != nil {
			t.Fatal(err)
		}
		if time.Sleep(2 * s.Linger); opens != 2 || closed != 0 || b.Taken() != 7 {
			t.Errorf("with one user left: %d opens, %d closes, %d bytes", opens, closed, b.Taken())
		}
		if release(2 * s.Linger); closed != 1 || b.Taken() != 0 {
			t.Errorf("with none: %d closes, %d bytes", closed, b.Taken())
		}
	})
}
