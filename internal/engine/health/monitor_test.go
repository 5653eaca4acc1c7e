package health

import (
	"encoding/json"
	"flag"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

const (
	mib   = 1 << 20
	cache = 200 * mib
)

// A step changes the last reading.
type step func(*Reading)

func evict(byPolicy, byKernel uint64) step {
	return func(r *Reading) {
		r.Evictions += byPolicy * mib
		r.Fallback += byKernel * mib
		r.Misses += (byPolicy + byKernel) * mib
		r.DiskRead += (byPolicy + byKernel) * mib
		r.Reclaimed += byKernel * mib
	}
}

func both(a, b step) step { return func(r *Reading) { a(r); b(r) } }

func TestVerdicts(t *testing.T) {
	mapped := func(r *Reading) { r.Mapped = cache }
	unseen := func(r *Reading) { r.DiskRead += 100 * mib; r.Reclaimed += 100 * mib }
	for name, c := range map[string]struct {
		steps []step
		want  string
	}{
		"idle":                        {[]step{evict(0, 0)}, ""},
		"the policy evicts":           {[]step{evict(100, 5)}, ""},
		"a burst outruns it":          {[]step{evict(0, 20)}, ""},
		"one bad window after many":   {[]step{evict(60, 0), evict(60, 0), evict(0, 60)}, ""},
		"long after it last decided":  {[]step{evict(1<<20, 0), evict(0, 4000), both(mapped, evict(0, 4000))}, "mapped files"},
		"mapped":                      {[]step{both(mapped, evict(1, 320))}, "mapped files"},
		"dirty":                       {[]step{func(r *Reading) { r.Dirty = cache / 4 }, evict(0, 100)}, "dirty pages"},
		"watched files":               {[]step{func(r *Reading) { r.Observed = 90 * mib }, evict(0, 100)}, "inotify"},
		"a known hindrance":           {[]step{func(r *Reading) { r.Hindrance = "no CPU; add one" }, evict(0, 100)}, "because no CPU"},
		"another file system":         {[]step{func(r *Reading) { r.Foreign, r.FileSystem = 90*mib, "nfs4" }, evict(0, 100)}, "(nfs4)"},
		"a block device":              {[]step{func(r *Reading) { r.Foreign, r.FileSystem = 90*mib, "bdev" }, evict(0, 100)}, "block device"},
		"no cause in sight":           {[]step{evict(0, 100)}, "busy"},
		"it recovers":                 {[]step{evict(0, 100), evict(100, 0)}, ""},
		"it does not flap":            {[]step{evict(0, 100), evict(20, 80), evict(20, 80)}, "busy"},
		"meant to leave it":           {[]step{func(r *Reading) { r.Excused = true }, evict(0, 1000)}, ""},
		"no events":                   {[]step{unseen}, "cachebpf doctor"},
		"no events as the cache fill": {[]step{func(r *Reading) { r.Cached += 100 * mib }}, "cachebpf doctor"},
		"events again":                {[]step{unseen, evict(100, 0)}, ""},
		"a policy below has them":     {[]step{func(r *Reading) { r.Nested = true }, unseen}, ""},
		"a policy below had them":     {[]step{func(r *Reading) { r.Hooked = true }, unseen}, ""},
		"statistics that lag":         {[]step{func(r *Reading) { r.Lag = 64 * mib }, unseen}, ""},
		"direct I/O":                  {[]step{func(r *Reading) { r.DiskRead += 100 * mib }}, "direct I/O"},
		"swapping out":                {[]step{func(r *Reading) { r.Swapped, r.Reclaimed = 100*mib, 100*mib }}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := Reading{Usage: Usage{Cached: cache}}
			m := NewMonitor(r)
			for _, step := range c.steps {
				step(&r)
				m.Observe(r)
			}
			if got := m.Reason(); !strings.Contains(got, c.want) || (got == "") != (c.want == "") || got != "" && !strings.Contains(got, "; ") {
				t.Errorf("got %q, want %q and a fix", got, c.want)
			}
		})
	}
}

// The kernel engine stores the monitor between readings.
func TestAPolicyThatMakesAThirdOfTheEvictionsStaysActive(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := Reading{Usage: Usage{Cached: rapid.Uint64Range(0, 1<<40).Draw(t, "cached")}}
		m := NewMonitor(r)
		for _, byPolicy := range rapid.SliceOf(rapid.Uint64Range(0, 1<<20)).Draw(t, "evictions") {
			evict(byPolicy, rapid.Uint64Range(0, 2*byPolicy).Draw(t, "fallback"))(&r)
			if m.Observe(r) {
				t.Fatal(m.Reason())
			}
			stored, err := json.Marshal(m)
			if m = (Monitor{}); err != nil || json.Unmarshal(stored, &m) != nil {
				t.Fatalf("%s: %v", stored, err)
			}
		}
	})
}
