package pagecache

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/page"
)

func TestAdviceGoesOnlyWhereEveryViewIsOpen(t *testing.T) {
	plain := view{Pid: 7, Start: 100 * page.Size, End: 120 * page.Size, Index: 10}
	for name, c := range map[string]struct {
		other view
		want  map[uint32][]addresses
	}{
		"a second process":  {view{Pid: 8, End: 10 * page.Size, Index: 20}, map[uint32][]addresses{7: {{105 * page.Size, 10 * page.Size}}, 8: {{0, 5 * page.Size}}}},
		"code elsewhere":    {view{Pid: 7, End: 10 * page.Size, Code: true}, map[uint32][]addresses{7: {{105 * page.Size, 10 * page.Size}}}},
		"code":              {view{Pid: 7, End: 30 * page.Size, Code: true}, map[uint32][]addresses{}},
		"locked":            {view{Pid: 7, End: 30 * page.Size, Locked: true}, map[uint32][]addresses{}},
		"private, and used": {view{Pid: 7, End: 30 * page.Size, HasCopies: true}, map[uint32][]addresses{}},
	} {
		a := &adviser{planned: map[uint32][]addresses{}}
		a.plan([]view{plain, c.other}, span{15, 20})
		a.plan([]view{plain, c.other}, span{20, 25})
		if diff := cmp.Diff(c.want, a.planned, cmp.AllowUnexported(addresses{})); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

func TestAdviceGoesOnAfterABadRange(t *testing.T) {
	original := processMadvise
	t.Cleanup(func() { processMadvise = original })
	rapid.Check(t, func(t *rapid.T) {
		count := rapid.SampledFrom([]uint64{1, 5, 2*maxRanges + 1}).Draw(t, "ranges")
		bad := rapid.MapOf(rapid.Uint64Range(0, count-1), rapid.SampledFrom([]unix.Errno{unix.ENOMEM, unix.EINVAL})).Draw(t, "bad")
		// Linux cuts a call short at 2 GiB, even within a range.
		most := page.Size * rapid.SampledFrom([]uint64{3, 1 << 19}).Draw(t, "pages a call")
		const stride = 3
		var got, want []uint64
		processMadvise = func(_ int, ranges []addresses, _ int) (done uint64, _ unix.Errno) {
			if len(ranges) > maxRanges {
				return 0, unix.EINVAL
			}
			for _, r := range ranges {
				if errno := bad[r.start/page.Size/stride]; errno != 0 && done == 0 {
					return 0, errno
				} else if errno != 0 {
					break
				}
				for at := r.start; at < r.start+r.bytes && done < most; at += page.Size {
					got, done = append(got, at/page.Size), done+page.Size
				}
			}
			return done, 0
		}
		a := &adviser{processes: map[uint32]int{7: -1}, planned: map[uint32][]addresses{}}
		for i := range count {
			if a.planned[7] = append(a.planned[7], addresses{i * stride * page.Size, 2 * page.Size}); bad[i] == 0 {
				want = append(want, i*stride, i*stride+1)
			}
		}
		if a.advise(unix.MADV_COLD); !slices.Equal(got, want) || a.refusal != nil {
			t.Fatalf("%d of %d pages got advice; %v", len(got), len(want), a.refusal)
		}
	})
}
