package headroom

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

// model is a cgroup with a planner, which counts pages and does not care which they are.
type model struct {
	Planner
	limit, anonymous, others, cached, dirty uint64
	// spare is the part of anonymous that the kernel takes, once it has evicted so many pages in a row.
	spare, spareAfter, inARow uint64
	// shared says that the limit is one that others have cache under.
	shared bool
	now    time.Time
	// The reader takes window pages at a time, and has so many ahead of it. The agent comes late pages after its wake-up.
	window, ahead, late uint64
	// Each window takes so long.
	windowTime time.Duration

	credit               int64
	since                Flow
	byPolicy, byKernel   uint64
	roomSum, roomSamples uint64
}

func (m *model) UncachedAhead(pages uint64) (uint64, error) { return min(pages, m.ahead), nil }

func (m *model) Census() (cgroup.Census, error) {
	return cgroup.Census{Cached: m.cached, Dirty: m.dirty, Spare: m.spare}, nil
}

func (*model) HostRoom() uint64 { return unlimited }

// unlimited is the gauge's figure for no limit.
const unlimited = math.MaxUint64 >> 16

func (m *model) room() uint64 { return page.Less(m.limit, m.anonymous+m.others+m.cached) }

// charge has the kernel reclaim what is over the limit.
func (m *model) charge() {
	over := page.Less(m.anonymous+m.others+m.cached, m.limit)
	if m.inARow >= m.spareAfter {
		taken := min(over, m.spare)
		over, m.spare, m.anonymous = over-taken, m.spare-taken, m.anonymous-taken
	}
	m.inARow, m.since.Grown = m.inARow+over, m.since.Grown-int64(over)
	m.cached, m.byKernel, m.since.Reclaimed, m.credit = m.cached-over, m.byKernel+over, m.since.Reclaimed+over, m.credit-int64(over)
}

func (m *model) round() {
	m.since.At, m.since.Tracked, m.since.ReadAhead = m.now, m.cached, m.window
	memory := cgroup.Reading{Limit: m.limit, Room: m.room(), Used: m.anonymous + m.cached, UsedByOthers: m.others, SharedRoom: unlimited}
	if m.shared {
		memory = cgroup.Reading{Limit: unlimited, Room: unlimited, Used: memory.Used, SharedRoom: m.room()}
	}
	wanted, _ := m.Wanted(memory, m.since, m)
	if wanted > 0 {
		m.inARow = 0
	}
	m.cached, m.byPolicy, m.since = m.cached-wanted, m.byPolicy+wanted, Flow{Grown: -int64(wanted)}
	m.credit = m.Credit(wanted)
}

func (m *model) read(pages uint64) {
	for range pages / m.window {
		m.cached, m.since.Inserted, m.credit, m.ahead = m.cached+m.window, m.since.Inserted+m.window, m.credit-int64(m.window), page.Less(m.ahead, m.window)
		m.now, m.since.Grown = m.now.Add(m.windowTime), m.since.Grown+int64(m.window)
		if m.charge(); m.credit+int64(m.late) <= 0 {
			m.round()
		}
		m.roomSum, m.roomSamples = m.roomSum+m.room(), m.roomSamples+1
	}
}

// settle reads until the planner has adapted, and returns the mean room and the kernel's share from then on.
func (m *model) settle() (room uint64, kernelShare float64) {
	cache := m.limit - m.anonymous
	m.read(8 * cache)
	m.byPolicy, m.byKernel, m.roomSum, m.roomSamples = 0, 0, 0, 0
	m.read(8 * cache)
	return m.roomSum / m.roomSamples, float64(m.byKernel) / float64(m.byKernel+m.byPolicy)
}

func drawModel(t *rapid.T) (m *model, cache uint64) {
	cache = rapid.Uint64Range(page.Count(32<<20), page.Count(128<<20)).Draw(t, "cache")
	anonymous := rapid.Uint64Range(0, 100*cache).Draw(t, "anonymous")
	return &model{limit: cache + anonymous, anonymous: anonymous, window: 1}, cache
}

func TestRandomReadsCostLittleRoom(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, cache := drawModel(t)
		m.late = rapid.Uint64Range(0, page.Count(minSlack)).Draw(t, "late")
		if room, kernelShare := m.settle(); room > cache/50 || kernelShare > 0.02 {
			t.Fatalf("%d pages are free, and the kernel makes %.3f of the evictions", room, kernelShare)
		}
	})
}

func TestHeadroomFollowsTheRateOfFilling(t *testing.T) {
	m := &model{limit: page.Count(1 << 30), window: page.Count(streamingReadAhead), ahead: 1 << 40}
	low := func(late uint64) uint64 {
		m.late = late
		if _, kernelShare := m.settle(); kernelShare > 0.02 {
			t.Errorf("with an agent that is %d pages late, the kernel makes %.3f of the evictions", late, kernelShare)
		}
		return m.Free
	}
	quick, slow, quickAgain := low(0), low(page.Count(16<<20)), low(0)
	if quick > page.Count(1<<20) || slow < page.Count(12<<20) || quickAgain != quick {
		t.Errorf("the headroom went from %d to %d to %d pages", quick, slow, quickAgain)
	}
}

func TestNothingIsEvictedWhileAllFits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, cache := drawModel(t)
		m.window = rapid.SampledFrom([]uint64{1, page.Count(128 << 10), page.Count(8 << 20)}).Draw(t, "window")
		m.ahead = cache - rapid.Uint64Range(0, 100).Draw(t, "spare")
		if m.window > 1 {
			m.ahead -= page.Count(nearlyFull)
		}
		if m.read(m.ahead); m.byPolicy > 0 {
			t.Fatalf("%d pages were evicted", m.byPolicy)
		}
	})
}

func TestAScanThatWillNotFitNeverReachesTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, cache := drawModel(t)
		m.window, m.ahead = rapid.SampledFrom([]uint64{page.Count(128 << 10), page.Count(4 << 20)}).Draw(t, "window"), 1<<40
		if m.read(5 * cache); m.byKernel > 0 {
			t.Fatalf("the kernel evicted %d pages", m.byKernel)
		}
	})
}

func TestAFastReadersFirstDropComesEarly(t *testing.T) {
	m := &model{limit: page.Count(224 << 20), window: page.Count(8 << 20), ahead: 1 << 40}
	for m.byPolicy == 0 {
		m.read(m.window)
	}
	if m.byPolicy > m.Batch || m.room() < 2*m.window {
		t.Errorf("%d pages were evicted, with room for %d", m.byPolicy, m.room())
	}
}

func TestAStreamKeepsItsHeadroomBetweenFiles(t *testing.T) {
	m := &model{limit: page.Count(32 << 20), window: page.Count(streamingReadAhead), ahead: 1 << 40}
	m.read(2 * m.limit)
	streaming := m.Free
	m.window = 1
	if m.read(page.Count(streamMemory) / 2); m.Free < streaming*9/10 {
		t.Errorf("the headroom fell from %d to %d pages", streaming, m.Free)
	}
	if m.read(2 * page.Count(streamMemory)); m.Free > m.limit/50 {
		t.Errorf("random reads are left with a headroom of %d pages", m.Free)
	}
}

func TestAWriterSeldomReachesItsLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, cache := drawModel(t)
		m.dirty = rapid.Uint64Range(page.Count(manyDirty), cache/10).Draw(t, "dirty")
		if _, kernelShare := m.settle(); kernelShare > 0 {
			t.Fatalf("the kernel evicted %d pages", m.byKernel)
		}
		m.now = m.now.Add(2 * dirtyGap)
		if m.read((gapTurnovers + 1) * cache); m.byKernel == 0 {
			t.Fatal("the planner never looked again whether all would fit")
		}
	})
}

func TestAWritersStreamOutlastsAStallOfTheAgent(t *testing.T) {
	m := &model{limit: page.Count(64 << 20), dirty: page.Count(manyDirty), window: page.Count(streamingReadAhead), ahead: 1 << 40}
	m.read(2 * m.limit)
	m.late = page.Count(6 << 20)
	if m.read(m.limit); m.byKernel > 0 || !m.Hurried {
		t.Errorf("the kernel evicted %d pages; %+v", m.byKernel, m.Planner)
	}
}

func TestAWritersHeadroomFollowsItsPace(t *testing.T) {
	for mibPerSecond, want := range map[time.Duration]struct{ least, most uint64 }{16: {1 << 20, 3 << 20}, 64: {7 << 19, 5 << 20}, 1024: {7 << 20, 8 << 20}} {
		m := &model{limit: page.Count(64 << 20), dirty: page.Count(manyDirty), window: page.Count(streamingReadAhead), ahead: 1 << 40}
		m.windowTime = streamingReadAhead * time.Second / (mibPerSecond << 20)
		if m.read(4 * m.limit); m.Free < page.Count(want.least) || m.Free > page.Count(want.most) || m.byKernel > 0 {
			t.Errorf("at %d MiB a second, %d pages are kept free, and the kernel has evicted %d", mibPerSecond, m.Free, m.byKernel)
		}
	}
}

func TestNothingIsEvictedWhileNothingIsRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, cache := drawModel(t)
		m.read(2 * cache)
		m.round()
		before := m.byPolicy
		for range 20 {
			*rapid.SampledFrom([]*uint64{&m.anonymous, &m.others}).Draw(t, "what grows") += cache / 40
			m.charge()
			m.round()
		}
		if m.byPolicy != before {
			t.Fatalf("%d pages were evicted", m.byPolicy-before)
		}
	})
}

func TestTheKernelGetsAShareOfWhatTheAgentCannotReach(t *testing.T) {
	for name, c := range map[string]struct {
		census   cgroup.Census
		from, to float64
	}{
		"all is tracked":  {cgroup.Census{Cached: 1000, Slab: 50}, 0, 0},
		"half is mapped":  {cgroup.Census{Cached: 1000, Mapped: 500}, 0.3, 0.4},
		"most is foreign": {cgroup.Census{Cached: 10000}, 0.8, 0.9},
	} {
		if got := kernelShare(cgroup.Reading{Limit: 1 << 20}, c.census, 1000, 0); got < c.from || got > c.to {
			t.Errorf("%s: got %.2f", name, got)
		}
	}
}
