package portable

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/page"
)

func TestTablesFollowTheCacheAndNotTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := demand{ceiling: rapid.Uint64Range(1, 1<<30).Draw(t, "ceiling")}
		if d.size = d.wanted(); d.size > page.Count(firstTable) {
			t.Fatalf("an idle cgroup gets %d pages", d.size)
		}
		for loads := 1; d.size < d.ceiling; loads++ {
			d.cached = rapid.Uint64Range(d.size*2/3, d.size).Draw(t, "cached")
			next := d.wanted()
			if next <= d.size || next > d.ceiling || next > max(6*d.cached+6, 2*page.Count(leastTable)) || loads > 20 {
				t.Fatalf("load %d of %+v is for %d pages", loads, d, next)
			}
			d.size = next
		}
	})
}

func TestUnderRulesNoReaderFillsTheCacheWhileItsLastTablesLoad(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := demand{size: page.Count(firstTable), ceiling: rapid.Uint64Range(page.Count(firstTable), 1<<20).Draw(t, "ceiling"), ruled: true}
		for d.size < d.ceiling {
			d.cached = rapid.Uint64Range(d.size*2/3, d.size).Draw(t, "cached")
			if d.size = d.wanted(); d.size < d.ceiling && d.ceiling-d.size < page.Count(readDuringLoad) {
				t.Fatalf("%+v will need other tables just short of its ceiling", d)
			}
		}
	})
}

func TestTablesTakeWhatTheyNeedOfWhatIsLeft(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pages := rapid.Uint64Range(page.Count(firstTable), 1<<24)
		d, affordable := demand{size: pages.Draw(t, "size"), cached: pages.Draw(t, "cached"), ceiling: 1 << 30}, pages.Draw(t, "affordable")
		if size := d.within(affordable); size > affordable || size < min(d.cached, affordable) {
			t.Fatalf("%+v got %d pages", d, size)
		}
	})
}
