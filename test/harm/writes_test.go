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

const (
	logSize = 4 * mib
	// Under this limit the log is too small for the kernel to write it back in the background.
	logLimit = 64 * mib
)

// writeBesideReads rewrites pages of a log while other reads fill the cache, and returns the bytes that reach the disk.
func writeBesideReads(t *testing.T, policy, log string, pages []uint32, others []string) int64 {
	guest.DropCaches(t)
	// Not the cgroup's io.stat, which leaves out an inode that another cgroup dirtied first.
	written := func() int64 {
		guest.Write(t, "/proc/sys/vm/stat_refresh", "1") // Each CPU holds back a part of its count.
		return guest.Cgroup("/proc").Stat(t, "vmstat", "nr_written") * guest.PageSize
	}
	before := written()
	cgroup := guest.NewCgroup(t, logLimit)
	if policy != "" {
		a := cgroup.Attach(t, policy)
		defer func() {
			if s := a.InForce(t); s.Evictions == 0 {
				t.Errorf("the policy took no part: %+v", s)
			}
		}()
	}
	w := cgroup.Worker(t)
	for i, step := range slices.Collect(slices.Chunk(pages, 16)) {
		w.Overwrite(t, log, step)
		w.Scan(t, others[i%len(others)], guest.ReadSize)
	}
	guest.Uncache(t, log)
	return written() - before
}

func TestNoPolicyAddsWrites(t *testing.T) {
	const logPages, turns = logSize / guest.PageSize, 6
	// The flushers' own clock would make the figures depend on the guest's speed.
	guest.Sysctl(t, "vm/dirty_writeback_centisecs", "0")
	guest.SetMGLRU(t, true)
	dir := guest.Dir(t)
	log := guest.NewFile(t, dir, logSize)
	var others []string
	for range 192 {
		others = append(others, guest.NewFile(t, dir, mib/2))
	}
	for _, c := range []struct {
		name     string
		pages    []uint32
		policies []string
	}{
		{"ring", slices.Repeat(guest.Pages(0, logPages), turns), []string{"", "s3fifo", "bypass"}},
		{"random", randomPages(t, logSize, turns*logPages), []string{"", "lru"}},
	} {
		var kernel int64
		for _, policy := range c.policies {
			t.Run(c.name+"/policy="+policy, func(t *testing.T) {
				written := writeBesideReads(t, policy, log, c.pages, others)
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
