package headroom

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/cachebpf/cachebpf/internal/page"
)

func drawReader(t *rapid.T, m *model) {
	m.window, m.ahead = rapid.SampledFrom([]uint64{1, page.Count(streamingReadAhead)}).Draw(t, "window"), 1<<40
}

func TestTheKernelGetsToTakeSpareMemory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, cache := drawModel(t)
		drawReader(t, m)
		m.read(rapid.Uint64Range(0, 6*cache).Draw(t, "before it is spare"))
		spare := rapid.Uint64Range(cache/4, 2*cache).Draw(t, "spare")
		m.limit, m.anonymous, m.spare = m.limit+spare, m.anonymous+spare, spare
		m.spareAfter = rapid.Uint64Range(0, spare).Draw(t, "evictions first")
		if m.read(2*cache + 2*spare); m.spare > m.cached/8 {
			t.Fatalf("%d of %d pages are still spare", m.spare, spare)
		}
	})
}

func TestTurnsThatGainNothingGetRarer(t *testing.T) {
	cache := page.Count(32 << 20)
	m := &model{limit: 2 * cache, anonymous: cache, spare: cache / 2, spareAfter: unlimited, window: page.Count(streamingReadAhead), ahead: 1 << 40}
	m.read(100 * cache)
	early := m.byKernel
	if m.read(100 * cache); early > 7*cache || m.byKernel-early > early/2 {
		t.Errorf("the kernel has evicted %d pages, and then %d", early, m.byKernel-early)
	}
}

func TestAPolicyActsWithinItsShare(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, cache := drawModel(t)
		drawReader(t, m)
		m.shared, m.limit, m.others = true, m.limit+cache, cache
		if room, kernelShare := m.settle(); room > cache/7 || kernelShare > 0.15 {
			t.Fatalf("%d pages are free, and the kernel makes %.3f of the evictions", room, kernelShare)
		}
		m.others = 0
		if m.read(2 * cache); m.cached < cache*17/10 {
			t.Fatalf("it has %d pages of %d, since the others left", m.cached, 2*cache)
		}
	})
}

func TestATurnEndsWithTheFirstKeptPage(t *testing.T) {
	cache := page.Count(32 << 20)
	m := &model{limit: 2 * cache, anonymous: cache, spare: cache, spareAfter: unlimited, window: 1}
	m.read(cache + cache/8)
	m.read(1)
	m.since.Guarded, m.since.Violated = true, true
	if m.round(); m.byPolicy == 0 {
		t.Errorf("the turn goes on: %+v", m.turns)
	}
}
