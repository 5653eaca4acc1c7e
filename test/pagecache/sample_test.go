//go:build vm

package pagecache

import (
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/test/guest"
)

// routeAside routes a cgroup as auto does while it stands aside, with probes of the test's own.
func routeAside(t *testing.T, c guest.Cgroup) (*pagecache.Route, *pagecache.Channel) {
	probes, err := pagecache.Start(0)
	must(t, err)
	t.Cleanup(func() { must(t, probes.Close()) })
	channel, err := pagecache.NewChannel()
	must(t, err)
	id, err := cgroup.ID(string(c))
	must(t, err)
	route, err := probes.Route(string(c), id, channel, func() {})
	must(t, err)
	must(t, route.Watch(true))
	must(t, route.Connect())
	t.Cleanup(func() { must(t, route.Close()); must(t, channel.Close()) })
	return route, channel
}

// A large cache that always hits takes millions of reads to get there, so this sample starts with no allowance.
func TestUsesPastTheSamplesAllowanceStillCount(t *testing.T) {
	const pages, passes = 512, 12
	c, file := guest.NewCgroup(t, limit), guest.NewFile(t, guest.Dir(t), pages*guest.PageSize)
	worker := c.Worker(t)
	worker.ReadAgain(t, file, guest.Pages(0, pages), 2)
	route, channel := routeAside(t, c)
	sample, err := route.Sample(func() {}, func() {})
	must(t, err)
	defer sample.Close()
	must(t, sample.Start(pagecache.Sampling{OneIn: 1}))

	worker.ReadAgain(t, file, guest.Pages(0, pages), passes)
	sample.Flush()
	must(t, route.CountHits())
	files, err := pagecache.Census(string(c))
	must(t, err)
	largest := slices.MaxFunc(files, func(a, b pagecache.File) int { return int(a.Pages) - int(b.Pages) })
	events, _ := sample.Take()
	estimated, counted := sample.Tallies([]pagecache.FileID{largest.ID})[0].Uses, channel.Counters().Hits
	const want = pages * passes
	if len(events) > 0 || estimated < want*3/4 || estimated > want*5/4 || counted < want*9/10 || counted > want*5/4 {
		t.Errorf("of %d uses, %d were counted, %d estimated and %d reported one by one", want, counted, estimated, len(events))
	}
}
