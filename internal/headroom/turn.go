package headroom

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// A turn goes on while the cache grows by one page for so many that the kernel evicts. Linux 7.3 swaps about one for 20.
	evictionsPerGrowth = 32
	// Other memory of under a sixteenth of the cache, or so many bytes, is not worth a turn.
	leastSpare = 1 << 20
	// To find that memory, the kernel may evict so many times as much in vain, up to so many turnovers.
	patiencePerSpare, mostPatience = 4, 16
	// Between two turns the cache turns over so often, and takes in so many times what the kernel evicted in vain.
	// That doubles with each that gains nothing, up to mostDoublings.
	gapTurnovers, gapPerPatience, mostDoublings = 4, 16, 4
	// The agent drops clean pages only, so dirty ones gather at the end of the kernel's lists. A reclaim that finds
	// manyDirty bytes of them there has them all written early. Such a cgroup waits for dirtyGap too.
	manyDirty = 128 << 10
	dirtyGap  = 5 * time.Minute
)

// turns says when the agent evicts nothing, so that the kernel really reclaims. Only then does it free lazily freed pages,
// swap, or take memory from other cgroups, and only then does it show whether the files fit. The zero value is in a turn.
type turns struct {
	between bool

	// These are of the present turn, in pages. The cache has grown by so much since the kernel's first
	// eviction, and by peak at the most. inVain are the evictions that no growth has made up for.
	evicts      bool
	grown, peak int64
	inVain      uint64
	// patience is how many of those end it.
	patience uint64

	// These are of the last. spare is the least that the cgroup's other memory could give since.
	dueIn, spare uint64
	doublings    uint
	endedAt      time.Time
	// share is the size that the kernel has left the cache, if that was not for a limit of the cgroup's own.
	share uint64
}

// hear takes a round's flow.
func (t *turns) hear(f Flow) {
	switch {
	case t.between:
		t.dueIn = page.Less(t.dueIn, f.Inserted)
	case !t.evicts:
		t.evicts, t.inVain = f.Reclaimed > 0, f.Reclaimed
	default:
		t.grown += f.Grown
		t.inVain = page.Less(t.inVain+f.Reclaimed, evictionsPerGrowth*uint64(max(t.grown-t.peak, 0)))
		t.peak = max(t.peak, t.grown)
	}
}

func worthATurn(spare, cache uint64) bool { return spare > max(cache/16, page.Count(leastSpare)) }

// Patience is the pages that the kernel may evict before it takes spare memory. It swaps only well after it has seen
// evicted pages come back, and those of a loop that would fit do so after as many evictions as there is spare memory.
func Patience(spare, cache uint64) uint64 {
	if !worthATurn(spare, cache) {
		return 0
	}
	return min(patiencePerSpare*spare, mostPatience*cache)
}

func (t *turns) bePatient(c cgroup.Census, cache uint64, pressedFromOutside bool) {
	if t.patience = Patience(c.Spare, cache); pressedFromOutside {
		t.patience = max(t.patience, cache/2)
	}
}

// end takes a share of 0 under a limit of the cgroup's own.
func (t *turns) end(c cgroup.Census, cache, share uint64, now time.Time) {
	if t.patience == 0 || worthATurn(uint64(t.peak), cache) {
		t.doublings = 0
	}
	gap := max(gapTurnovers*cache, gapPerPatience*t.patience) << t.doublings
	*t = turns{between: true, dueIn: gap, spare: c.Spare, doublings: min(t.doublings+1, mostDoublings), endedAt: now, share: share}
}

// beginIfDue starts a turn when its time has come, or on a sign that it would help.
func (t *turns) beginIfDue(c cgroup.Census, f Flow) {
	t.spare = min(t.spare, c.Spare)
	timely := t.dueIn == 0 && (c.Dirty < page.Count(manyDirty) || f.At.Sub(t.endedAt) > dirtyGap)
	if timely || worthATurn(c.Spare-t.spare, f.Tracked) || f.Tracked < t.share*2/3 {
		t.begin()
	}
}

func (t *turns) begin() { *t = turns{doublings: t.doublings, endedAt: t.endedAt} }
