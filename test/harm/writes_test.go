//go:build vm

package harm

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

const logSize = 4 * mib

// writeBesideReads rewrites pages of a log while other reads fill the cache, and returns the bytes that reach the disk.
func writeBesideReads(t *testing.T, policy string, pages []uint32) int64 {
	dir, cgroup := guest.Dir(t), guest.NewCgroup(t, limit)
	log, other := guest.NewFile(t, dir, logSize), guest.NewFile(t, dir, tooBig)
	guest.DropCaches(t) // An inode's writes count for the cgroup that first dirtied it, for as long as it is cached.
	if policy != "" {
		a := cgroup.Attach(t, policy)
		defer func() {
			if s := a.InForce(t); s.Evictions == 0 {
				t.Errorf("the policy took no part: %+v", s)
			}
		}()
	}
	w := cgroup.Worker(t)
	for step := range slices.Chunk(pages, len(pages)/4) {
		w.Overwrite(t, log, step)
		w.Scan(t, other, guest.ReadSize)
	}
	guest.Uncache(t, log)
	return cgroup.BytesWritten(t)
}

func TestNoPolicyAddsWrites(t *testing.T) {
	// The flushers' own clock would make the figures depend on the guest's speed.
	guest.Sysctl(t, "vm/dirty_expire_centisecs", "360000")
	guest.SetMGLRU(t, true)
	for name, pages := range map[string][]uint32{
		"ring":   slices.Repeat(guest.Pages(0, logSize/guest.PageSize), 4),
		"random": randomPages(t, logSize, 4*logSize/guest.PageSize),
	} {
		var kernel int64
		for _, policy := range []string{"", "s3fifo", "bypass", "lru"} {
			t.Run(name+"/policy="+policy, func(t *testing.T) {
				written := writeBesideReads(t, policy, pages)
				t.Logf("%d KiB were written", written>>10)
				if policy == "" {
					kernel = written
				}
				if written < logSize/2 || written > kernel*105/100 {
					t.Errorf("with no policy it is %d KiB", kernel>>10)
				}
			})
		}
	}
}

// countCalls counts the host's calls of a kernel function, until the test ends.
func countCalls(t *testing.T, function string) (calls func() int) {
	tracing := guest.Mount(t, "-t", "tracefs", "tracefs")
	guest.Write(t, tracing+"/kprobe_events", "p:counted "+function)
	guest.Write(t, tracing+"/events/kprobes/counted/enable", "1")
	t.Cleanup(func() {
		guest.Write(t, tracing+"/events/kprobes/counted/enable", "0")
		must(t, os.WriteFile(tracing+"/kprobe_events", nil, 0))
	})
	return func() int {
		n, err := strconv.Atoi(strings.Fields(guest.Read(t, tracing+"/kprobe_profile"))[1])
		must(t, err)
		return n
	}
}

func TestDropsDrainNoOtherCPU(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	dir := guest.Dir(t)
	file, drains := guest.NewFile(t, dir, tooBig), countCalls(t, "lru_add_drain_all")
	for _, policy := range []string{"mru", "fifo"} {
		t.Run(policy, func(t *testing.T) {
			defer guest.Uncache(t, file)
			b, before := newBox(t, guest.NewCgroup(t, limit), policy), drains()
			for step := range slices.Chunk(randomPages(t, tooBig, 2000), 500) {
				b.Overwrite(t, file, step)
				b.Scan(t, file, guest.ReadSize)
			}
			// A page can become busy between its check and its drop.
			drained, s := drains()-before, b.InForce(t)
			t.Logf("%d drains; %+v", drained, s)
			if s.Evictions == 0 || uint64(drained) > s.Evictions/2000 {
				t.Error("want under one drain for 2000 pages")
			}
		})
	}
}
