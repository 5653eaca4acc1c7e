package agent

import (
	"testing"

	"pgregory.net/rapid"
)

func TestTablesFollowTheCacheAndNotTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := demand{ceiling: rapid.Uint64Range(1, 1<<30).Draw(t, "ceiling")}
		if d.size = d.wanted(); d.size > pages(minTable) {
			t.Fatalf("an idle cgroup gets %d pages", d.size)
		}
		for loads := 1; d.size < d.ceiling; loads++ {
			d.cached = rapid.Uint64Range(d.size*2/3, d.size).Draw(t, "cached")
			next := d.wanted()
			if next <= d.size || next > d.ceiling || next > 6*d.cached+6 || loads > 20 {
				t.Fatalf("load %d of %+v is for %d pages", loads, d, next)
			}
			d.size = next
		}
	})
}

func TestTheBudgetIsNeverOverdrawn(t *testing.T) {
	const bytesPerPage = 72
	rapid.Check(t, func(t *rapid.T) {
		b := &budget{limit: rapid.Uint64Range(8<<20, 1<<30).Draw(t, "limit"), taken: map[any]uint64{}}
		sizes := map[any]uint64{}
		var all []*attachment
		for range 6 {
			a := &attachment{}
			all, sizes[a] = append(all, a), b.grant(a, demand{ceiling: 1 << 30}, bytesPerPage)
		}
		for range 50 {
			a := all[rapid.IntRange(0, len(all)-1).Draw(t, "attachment")]
			d := demand{sizes[a], rapid.Uint64Range(0, 1<<24).Draw(t, "cached"), 1 << 30}
			sizes[a] = b.grant(a, d, bytesPerPage)
			b.record(a, fixedBytes+sizes[a]*bytesPerPage)
			var total uint64
			for _, size := range sizes {
				total += fixedBytes + size*bytesPerPage
			}
			if total > b.limit || sizes[a] < d.cached && total+bytesPerPage <= b.limit {
				t.Fatalf("%+v got %d pages, and all take %d bytes", d, sizes[a], total)
			}
		}
	})
}
