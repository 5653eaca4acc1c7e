//go:build vm

package controls

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/test/guest"
)

const maxCache = 64 * mib

// peak returns the most that the cgroup has cached during work.
func (b box) peak(work func()) int64 {
	stop, highest := make(chan struct{}), make(chan uint64, 1)
	go func() {
		for most := uint64(0); ; {
			cached, _ := cgroup.CachedBytes(string(b.Cgroup))
			most = max(most, cached)
			select {
			case <-stop:
				highest <- most
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	}()
	func() {
		defer close(stop)
		work()
	}()
	return int64(<-highest)
}

func (b box) expectWithin(tb testing.TB, limit int64) {
	tb.Helper()
	guest.Eventually(tb, func() error {
		if cached := b.cached(tb); cached > limit {
			return fmt.Errorf("%d KiB are cached, with a cap of %d", cached>>10, limit>>10)
		}
		return nil
	})
}

func TestAJobWithNoLimitStaysUnderItsCap(t *testing.T) {
	const anonymous = 32 * mib
	guest.Swap(t)
	file := guest.NewFile(t, guest.Dir(t), 400*mib)
	for _, policy := range []string{"auto", "s3fifo"} {
		t.Run(policy, func(t *testing.T) {
			defer guest.Uncache(t, file)
			b := newBox(t, 0, policy, "max-cache", "64m")
			b.Allocate(t, anonymous)
			steady := b.peak(func() { b.ScanSteadily(t, file, time.Millisecond) })
			burst := b.peak(func() { b.scan(t, file) })
			b.expectWithin(t, maxCache)
			cached, s := b.cached(t), b.Active(t)
			t.Logf("at most %.1f MiB at a steady rate, %.1f in a burst, and %.1f in the end; %+v", float64(steady)/mib, float64(burst)/mib, float64(cached)/mib, s)
			if steady > maxCache*11/10 || cached < maxCache/2 {
				t.Error("want the cache near its cap, and never a tenth over it")
			}
			if swapped := cgroup.SwappedBytes(string(b.Cgroup)); swapped > 0 || b.Stat(t, "memory.stat", "anon") < anonymous {
				t.Errorf("%d bytes were swapped", swapped)
			}
			if s.Enforcement.MaxCacheBytes != maxCache || len(s.Enforcement.Unmet) > 0 {
				t.Errorf("status has %+v", s.Enforcement)
			}
			if policy != "auto" && s.Evictions < 4*s.FallbackEvictions {
				t.Error("the policy does not choose the victims")
			}
		})
	}
}

func TestACapHoldsForWritesAndMappings(t *testing.T) {
	const limit, size = 16 * mib, 48 * mib
	dir := guest.Dir(t)
	b := newBox(t, 0, "lru", "max-cache", "16Mi")
	b.Append(t, filepath.Join(dir, "written"), size)
	b.expectWithin(t, limit)

	b.TouchAround(t, guest.NewFile(t, dir, size), guest.Pages(0, size/guest.PageSize))
	b.expectWithin(t, limit)
}

func TestACapFollowsTheLimitAndCanBeChanged(t *testing.T) {
	const size = 48 * mib
	file := guest.NewFile(t, guest.Dir(t), size)
	b := plainBox(t, 256*mib)
	b.scan(t, file)
	b = control(t, b, "", "max-cache", "12.5%")
	b.expectWithin(t, 32*mib)
	if cached := b.cached(t); cached < 24*mib {
		t.Errorf("only %d KiB are left", cached>>10)
	}
	b.Set(t, "memory.max", "128M")
	b.expectWithin(t, 16*mib)

	// A switch of policy keeps the cap, and only "none" removes it.
	b.Attach(t, "fifo")
	b.scan(t, file)
	b.expectWithin(t, 16*mib)
	b = control(t, b, "", "max-cache", "none")
	b.scan(t, file)
	if expectWhole(t, file); b.Stats(t).Enforcement != nil {
		t.Errorf("status has %+v", b.Stats(t).Enforcement)
	}
}

// The kernel cannot reclaim locked pages, nor dirty ones faster than the disk takes them.
func TestACapOutlastsAReclaimThatFallsShort(t *testing.T) {
	const limit = 32 * mib
	for name, hinder := range map[string]func(*testing.T, box){
		"locked": func(t *testing.T, b box) {
			file := guest.NewFile(t, guest.Dir(t), 48*mib)
			b.Lock(t, file, guest.Pages(0, 48*mib/guest.PageSize))
			time.Sleep(3 * time.Second)
			b.Unmap(t, file)
		},
		"slow disk": func(t *testing.T, b box) {
			b.Set(t, "io.max", guest.Read(t, "/sys/block/vdc/dev")+" wbps=10000000")
			defer b.Set(t, "io.max", guest.Read(t, "/sys/block/vdc/dev")+" wbps=max")
			b.Append(t, filepath.Join(guest.Dir(t), "written"), 120*mib)
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBox(t, 0, "auto", "max-cache", "32m")
			hinder(t, b)
			b.scan(t, guest.NewFile(t, guest.Dir(t), 2*limit))
			b.expectWithin(t, limit)
			b.InForce(t)
			control(t, b, "", "max-cache", "16m").expectWithin(t, limit/2)
		})
	}
}
