//go:build privileged

package auto

import (
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

func builtin(t *testing.T, name string) *bpf.Policy {
	t.Helper()
	policy, err := policies.Builtin(name)
	if err != nil {
		t.Fatal(err)
	}
	return policy
}

func options(t *testing.T, allowed ...string) Options {
	return Options{
		Model:      builtin(t, policies.MGLRU),
		Candidates: Candidates(func(p *bpf.Policy) bool { return len(allowed) == 0 || slices.Contains(allowed, p.Name) }),
		DropOut:    func(_ *bpf.Policy, why error) { t.Error(why) },
	}
}

func TestAutoComesNearTheBestInTheSimulator(t *testing.T) {
	const pages = 3300
	random := rand.New(rand.NewPCG(8, 9))
	loop, drift := tracetest.Loop(pages*8/5), tracetest.Drifting(11, pages*4/5, 6).From(2*pages)
	const phase = 40 * pages
	for name, c := range map[string]struct {
		pattern tracetest.Pattern
		best    string
		within  float64
	}{
		"loop":  {loop, "mru", 1.06},
		"skew":  {tracetest.Skewed(12, 12*pages), "s3fifo", 1.05},
		"drift": {drift, "lru", 1.05},
		"even":  {func(int) int { return random.IntN(8 * pages) }, policies.MGLRU, 1.01},
		// Three turnovers of the worst policy would be 1.4 times as much.
		"loop, then drift": {func(i int) int {
			if i < phase {
				return loop(i)
			}
			return drift(i - phase)
		}, "lru", 1.4},
	} {
		t.Run(name, func(t *testing.T) {
			tr, config := tracetest.Generate(2*phase, c.pattern), simulator.Config{Pages: pages, Batch: 32, Warmup: phase}
			var misses []float64
			for _, name := range []string{policies.Auto, c.best} {
				result, err := Run(builtin(t, name), options(t), tr, config)
				if err != nil || result.FallbackEvictions+result.InvalidCalls > 0 {
					t.Fatalf("%+v, %v", result, err)
				}
				t.Logf("%+v", result)
				misses = append(misses, float64(result.Requests-result.Hits))
			}
			if misses[0] > c.within*misses[1] {
				t.Errorf("auto misses %.2f times as much as %s, want %.2f at most", misses[0]/misses[1], c.best, c.within)
			}
		})
	}
}

// A fifo is a real cache of fifoPages, all of which are sampled.
type fifo struct {
	*Estimator
	memory Memory
	now    time.Time
	cached []uint32
	// usage is the cgroup's, each of whose misses waits for so long.
	usage            Usage
	wait             time.Duration
	budget, afforded uint64
}

const fifoPages = 500

func newFIFO(t *testing.T, mode engine.Mode, allowed ...string) *fifo {
	f := &fifo{memory: Memory{Room: fifoPages, HostRoom: math.MaxInt32, Other: fifoPages / 2, Limited: true}, budget: math.MaxUint64, wait: 10 * time.Millisecond}
	f.Estimator = New(mode, testHost, engine.NewEstimate(mode), func() (Options, error) { return options(t, allowed...), nil }, func(bytes uint64) error {
		if bytes > f.budget {
			return errors.New("no room")
		}
		f.afforded = bytes
		return nil
	})
	t.Cleanup(f.Close)
	if oneIn := f.Restart(f.memory).OneIn; oneIn != 1 || !f.Fits(f.memory) {
		t.Fatalf("one page in %d", oneIn)
	}
	return f
}

// read returns the changes that the estimator proposes, and tells it that they are made.
func (f *fifo) read(t *testing.T, pages []uint32) (changes []Change) {
	for step := range slices.Chunk(pages, 50) {
		var events []pagecache.Sampled
		for _, page := range step {
			if !slices.Contains(f.cached, page) {
				if len(f.cached) == fifoPages {
					events, f.cached = append(events, pagecache.Sampled{Page: f.cached[0], Fate: pagecache.PageEvicted}), f.cached[1:]
					f.usage.Reclaimed++
				}
				events, f.cached = append(events, pagecache.Sampled{Page: page, Fate: pagecache.PageInserted}), append(f.cached, page)
				f.usage.Misses, f.usage.DiskWait = f.usage.Misses+1, f.usage.DiskWait+f.wait
			} else {
				f.usage.Hits++
			}
			events = append(events, pagecache.Sampled{Page: page, Fate: pagecache.PageRead})
		}
		f.memory.Cached, f.memory.Room, f.now = uint64(len(f.cached)), uint64(fifoPages-len(f.cached)), f.now.Add(time.Second)
		if f.usage.At = f.now; f.inForce() {
			f.usage.Evictions = f.usage.Reclaimed
		}
		f.Meter(f.usage)
		change, err := f.Step(events, f.memory, f.usage.Counts, f.now)
		if err != nil {
			t.Fatal(err)
		}
		if change != nil {
			f.Follow(*change, f.usage)
			changes = append(changes, *change)
		}
	}
	return changes
}

func TestObserveOnALoop(t *testing.T) {
	const looped, passes = 750, 20
	f := newFIFO(t, engine.Observe, "mru", "lru")
	changes := f.read(t, tracetest.Loop(looped).Requests(passes*looped))
	if len(changes) != 1 || changes[0].Name() != "mru" || !strings.Contains(changes[0].Evidence, "where the kernel's own policy read") {
		t.Fatalf("got %+v", changes)
	}
	report := f.Report()
	for what, c := range map[string]struct{ got, want uint64 }{
		"read":              {*report.ReadBytes, passes * looped},
		"saved":             {uint64(*report.SavedBytes), (passes - 2) * fifoPages}, // The second pass shows the loop.
		"half the memory":   {*report.ReadBytesHalfMemory, passes * looped},
		"double the memory": {*report.ReadBytesDoubleMemory, looped},
	} {
		if math.Abs(float64(c.got/page.Size)-float64(c.want)) > 0.03*passes*looped {
			t.Errorf("%s: %d pages, want %d", what, c.got/page.Size, c.want)
		}
	}
}

func TestMiniaturesExistOnlyWhilePagesAreEvicted(t *testing.T) {
	f := newFIFO(t, engine.Auto, "mru")
	if f.read(t, tracetest.Loop(fifoPages).Requests(4*fifoPages)); f.Bytes() != 0 {
		t.Errorf("%d bytes while all fits", f.Bytes())
	}
	if f.read(t, tracetest.Loop(2*fifoPages).Requests(6*fifoPages)); f.Bytes() == 0 || f.Bytes() > f.afforded || f.Chosen != "mru" {
		t.Errorf("%d bytes in a loop, with %s chosen", f.Bytes(), f.Chosen)
	}
	changes := f.read(t, tracetest.Loop(fifoPages/2).Requests(2*patience))
	if f.Bytes() != 0 || f.Chosen != engine.KernelsOwn {
		t.Errorf("%d bytes once all fits again, after %+v", f.Bytes(), changes)
	}
}

func TestARaceOutlastsOnlyAShortTimeUnwatched(t *testing.T) {
	f := newFIFO(t, engine.Auto)
	f.read(t, tracetest.Loop(2*fifoPages).Requests(2*fifoPages))
	for page := range uint32(2 * fifoPages) {
		events := []pagecache.Sampled{{Page: page, Fate: pagecache.PageInsertedToRead}, {Page: page, Fate: pagecache.PageEvicted}}
		if change, err := f.Step(events, f.memory, f.usage.Counts, f.now); change != nil || err != nil || page == fifoPages/2 && !f.Racing() {
			t.Fatalf("after %d pages: %+v, %v, racing: %t", page, change, err, f.Racing())
		}
	}
	if f.Racing() {
		t.Error("it is still racing")
	}
}

func TestReservesAreLoadedOnlyWhereTheyCouldWin(t *testing.T) {
	const requests = 12 * fifoPages
	all := 1 + len(options(t).Candidates)
	for name, c := range map[string]struct {
		pattern tracetest.Pattern
		lanes   int
	}{
		"stream": {tracetest.Loop(requests), 2},
		"loop":   {tracetest.Loop(2 * fifoPages), 2},
		"skew":   {tracetest.Skewed(1, 12*fifoPages), all},
	} {
		f := newFIFO(t, engine.Auto)
		if f.read(t, c.pattern.Requests(requests)); len(f.race.lanes) != c.lanes {
			t.Errorf("%s: %d lanes with %s chosen, want %d", name, len(f.race.lanes), f.Chosen, c.lanes)
		}
	}
}

func TestARaceGoesOnWithoutReservesThatHaveNoRoom(t *testing.T) {
	f, skewed := newFIFO(t, engine.Auto), tracetest.Skewed(1, 12*fifoPages)
	f.budget = 2 * engine.ProgramBytes
	if f.read(t, skewed.Requests(12*fifoPages)); len(f.race.lanes) != 2 || !strings.Contains(f.Report().Warning, "no room") {
		t.Errorf("%d lanes, and %+v", len(f.race.lanes), f.Report())
	}
	f.budget = math.MaxUint64
	if f.read(t, skewed.Requests(4*fifoPages)); len(f.race.reserves) > 0 || f.Report().Warning != "" {
		t.Errorf("%d lanes with room, and %+v", len(f.race.lanes), f.Report())
	}
}

func TestAReserveThatIsInForceRacesFromTheStart(t *testing.T) {
	f := newFIFO(t, engine.Auto)
	f.Follow(Change{Policy: builtin(t, "arc")}, f.usage)
	if changes := f.read(t, tracetest.Loop(2*fifoPages).Requests(fifoPages+100)); len(changes) > 0 || f.race.choice(f.race.followed).Name() != "arc" {
		t.Errorf("got %+v", changes)
	}
}

func TestAFullHostBoundsOnlyACacheThatLosesPages(t *testing.T) {
	f := newFIFO(t, engine.Fixed, "mru")
	roomy := Memory{Cached: fifoPages, Room: 1000 * fifoPages}
	if oneIn := f.Restart(roomy).OneIn; oneIn != 1024 {
		t.Errorf("one page in %d before any eviction", oneIn)
	}
	f.read(t, tracetest.Loop(2*fifoPages).Requests(2*fifoPages))
	if f.Fits(roomy) || f.Restart(roomy).OneIn != 1 {
		t.Error("the sample is still for the limit")
	}
}

func TestAPolicyThatIsNoLongerAllowedIsLeft(t *testing.T) {
	f := newFIFO(t, engine.Auto, "lru")
	f.Follow(Change{Policy: builtin(t, "mru")}, f.usage)
	if changes := f.read(t, tracetest.Loop(2*fifoPages).Requests(2*fifoPages)); len(changes) != 1 || changes[0].Policy != nil {
		t.Errorf("got %+v", changes)
	}
}

func TestALoadThatTheHostFailsCostsNoCandidateItsPlace(t *testing.T) {
	var before unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &before); err != nil {
		t.Fatal(err)
	}
	open, _ := os.ReadDir("/proc/self/fd")
	o := options(t)
	// There are descriptors for the first few miniatures only.
	if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: uint64(len(open)) + 18, Max: before.Max}); err != nil {
		t.Fatal(err)
	}
	r, err := newRace(o, 1, 1<<30)
	if err == nil {
		defer r.close()
		err = r.enter(o.Candidates, nil, 1)
	}
	if restoreErr := unix.Setrlimit(unix.RLIMIT_NOFILE, &before); restoreErr != nil || !errors.Is(err, unix.EMFILE) || strings.Contains(err.Error(), o.Model.Name) {
		t.Errorf("got %v, %v", err, restoreErr)
	}
}
