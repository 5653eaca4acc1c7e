package cgroup

import (
	"cmp"
	"testing"
)

func TestWhichLimitCounts(t *testing.T) {
	const own, shared, used = 1280, 5120, 240
	for name, c := range map[string]struct {
		ownLimit, others, othersCache uint64
		want                          Reading
	}{
		"its own has less room":               {own, 1000, 1000, Reading{Limit: own, Room: own - used}},
		"the others' memory is no cache":      {own, 4800, 10, Reading{Limit: shared, Room: 80, UsedByOthers: 4800}},
		"the others' is cache":                {own, 4800, 4000, Reading{Limit: own, Room: own - used, SharedRoom: 80}},
		"the same, with none of its own":      {noLimit, 4800, 4000, Reading{Limit: noLimit, Room: noLimit, SharedRoom: 80}},
		"a small share of the limit is cache": {noLimit, 4800, 600, Reading{Limit: noLimit, Room: noLimit, SharedRoom: 80}},
		"there is room for all":               {noLimit, 1000, 1000, Reading{Limit: shared, Room: 3880, UsedByOthers: 1000}},
	} {
		got := Reading{Limit: noLimit, Room: noLimit, SharedRoom: noLimit, Used: used}
		othersCache := func() (uint64, error) { return c.othersCache, nil }
		for _, level := range [][2]uint64{{c.ownLimit, used}, {shared, used + c.others}} {
			if err := got.include(level[0], level[1], othersCache); err != nil {
				t.Fatal(err)
			}
		}
		if c.want.Used, c.want.SharedRoom = used, cmp.Or(c.want.SharedRoom, noLimit); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
