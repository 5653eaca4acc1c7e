package pagecache

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestAdviceGoesOnlyWhereEveryViewIsOpen(t *testing.T) {
	plain := view{Pid: 7, Start: 100 * pageSize, End: 120 * pageSize, Index: 10}
	for name, c := range map[string]struct {
		other view
		want  map[uint32][]addresses
	}{
		"a second process":  {view{Pid: 8, End: 10 * pageSize, Index: 20}, map[uint32][]addresses{7: {{105 * pageSize, 10 * pageSize}}, 8: {{0, 5 * pageSize}}}},
		"code elsewhere":    {view{Pid: 7, End: 10 * pageSize, Code: true}, map[uint32][]addresses{7: {{105 * pageSize, 10 * pageSize}}}},
		"code":              {view{Pid: 7, End: 30 * pageSize, Code: true}, map[uint32][]addresses{}},
		"locked":            {view{Pid: 7, End: 30 * pageSize, Locked: true}, map[uint32][]addresses{}},
		"private, and used": {view{Pid: 7, End: 30 * pageSize, HasCopies: true}, map[uint32][]addresses{}},
	} {
		a := &adviser{planned: map[uint32][]addresses{}}
		a.plan([]view{plain, c.other}, span{15, 20})
		a.plan([]view{plain, c.other}, span{20, 25})
		if diff := cmp.Diff(c.want, a.planned, cmp.AllowUnexported(addresses{})); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}
