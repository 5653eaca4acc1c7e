//go:build vm

package harm

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

// rereads returns what a worker reads from disk of a file that it has just read twice, over more passes with something between them.
func rereads(t *testing.T, cgroup guest.Cgroup, w *guest.Worker, file string, between func()) int64 {
	w.Scan(t, file, guest.ReadSize)
	w.Scan(t, file, guest.ReadSize)
	before := cgroup.BytesRead(t)
	for range 24 {
		between()
		w.Scan(t, file, guest.ReadSize)
	}
	return cgroup.BytesRead(t) - before
}

func TestASiblingsStreamTakesNoMoreThanUnderTheKernel(t *testing.T) {
	const hot, piece = 24 * mib, 32 * mib
	dir := guest.Dir(t)
	file := guest.NewFile(t, dir, hot)
	var stream []string
	for range 20 {
		stream = append(stream, guest.NewFile(t, dir, piece))
	}
	run := func(t *testing.T, policy string) (again int64) {
		t.Run("policy="+policy, func(t *testing.T) {
			defer guest.DropCaches(t)
			parent := guest.NewCgroup(t, 512*mib)
			a, b, next := parent.Child(t, "a"), parent.Child(t, "b").Worker(t), 0
			a.Set(t, "memory.max", fmt.Sprint(128*mib))
			var attached guest.Attachment
			if policy != "" {
				attached = a.Attach(t, policy)
			}
			again = rereads(t, a, a.Worker(t), file, func() { b.Scan(t, stream[next%len(stream)], guest.ReadSize); next++ })
			t.Logf("%d KiB were read again", again>>10)
			if parent.Stat(t, "memory.events", "max") == 0 {
				t.Error("the shared limit was never reached")
			}
			if policy != "" && guest.Engine() == engine.Portable {
				if s := attached.InForce(t); s.Evictions > 0 {
					t.Errorf("the agent has made room for the sibling: %+v", s)
				}
			}
		})
		return again
	}
	kernel := run(t, "")
	for _, policy := range []string{"s3fifo", "mru"} {
		// The kernel itself takes hot pages in a rare run, when the stream's are all busy.
		most := kernel*102/100 + mib
		if run(t, policy) <= most {
			continue
		} else if run(t, policy) > most {
			t.Errorf("%s read more in both runs than the %d KiB with no policy", policy, kernel>>10)
		}
	}
}

func TestHotFilesStayBesideMuchAnonymousMemory(t *testing.T) {
	file := guest.NewFile(t, guest.Dir(t), 12*mib)
	for _, policy := range []string{"lru", "s3fifo"} {
		t.Run(policy, func(t *testing.T) {
			defer guest.Uncache(t, file)
			b := newBox(t, guest.NewCgroup(t, 256*mib), policy)
			b.Allocate(t, 236*mib)
			if again := rereads(t, b.Cgroup, b.Worker, file, func() { b.Active(t) }); again > 0 {
				t.Errorf("%d KiB were read again; %+v", again>>10, b.Active(t))
			}
		})
	}
}

func TestHeadroomInRandomReads(t *testing.T) {
	const size = 128 * mib
	file, b := guest.NewFile(t, guest.Dir(t), size), newBox(t, guest.NewCgroup(t, 256*mib), "lru")
	b.Allocate(t, int(256*mib-34*mib-b.Used(t)))
	b.ReadInStep(t, b.Attachment, file, randomPages(t, size, 12000))
	var free, samples int64
	for step := range slices.Chunk(randomPages(t, size, 36000)[12000:], 200) {
		b.Read(t, file, step)
		free, samples = free+256*mib-b.Used(t), samples+1
	}
	cached, s := b.Stat(t, "memory.stat", "file"), b.Active(t)
	t.Logf("%d KiB were free beside %d KiB of cache; %+v", free/samples>>10, cached>>10, s)
	if free/samples > cached/50 || s.Evictions < 4*s.FallbackEvictions {
		t.Error("want at most 2% free, and the policy to decide")
	}
}
