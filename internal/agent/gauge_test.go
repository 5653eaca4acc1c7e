package agent

import "testing"

func TestWhichLimitCounts(t *testing.T) {
	const own, shared, used = 1280, 5120, 240
	for name, c := range map[string]struct {
		ownLimit, others, othersCache uint64
		want                          reading
	}{
		"its own has less room":               {own, 1000, 1000, reading{limit: own, room: own - used}},
		"the others' memory is no cache":      {own, 4800, 10, reading{limit: shared, room: 80, usedByOthers: 4800}},
		"the others' is cache":                {own, 4800, 4000, reading{limit: own, room: own - used, contested: true}},
		"the same, with none of its own":      {noLimit, 4800, 4000, reading{limit: noLimit, room: noLimit, contested: true}},
		"a small share of the limit is cache": {noLimit, 4800, 600, reading{limit: noLimit, room: noLimit, contested: true}},
		"there is room for all":               {noLimit, 1000, 1000, reading{limit: shared, room: 3880, usedByOthers: 1000}},
	} {
		got := reading{limit: noLimit, room: noLimit, used: used}
		othersCache := func() (uint64, error) { return c.othersCache, nil }
		for _, level := range [][2]uint64{{c.ownLimit, used}, {shared, used + c.others}} {
			if err := got.include(level[0], level[1], othersCache); err != nil {
				t.Fatal(err)
			}
		}
		if c.want.used = used; got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
