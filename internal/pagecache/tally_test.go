package pagecache

import "testing"

func TestABusyFileOutlastsManyOthers(t *testing.T) {
	const busy = 7
	all := tallies{}
	for _, fate := range []Fate{PageInserted, PageRead, PageRead, PageReadOften, unpaidUses, PageEvicted} {
		all.count(&probesSampleEvent{File: busy, Runs: 2, Shift: 3, Kind: uint8(fate)})
	}
	for file := range uint64(10 * maxTallies) {
		all.count(&probesSampleEvent{File: busy + 1 + file, Runs: 1, Shift: 3, Kind: uint8(PageInserted)})
	}
	if got := all[busy]; got.Misses != 16 || got.Hits() != (1+17+31)*16 || len(all) > maxTallies {
		t.Errorf("got %+v among %d", got, len(all))
	}
}
