//go:build vm

package engine

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func (b box) expectIneffective(t *testing.T, cause string) {
	t.Helper()
	s := b.InForce(t)
	if t.Logf("%+v", s); s.State != engine.Ineffective || !strings.Contains(s.Reason, cause) || !strings.Contains(s.Reason, "; ") {
		t.Errorf("want it ineffective because of %q, with a fix", cause)
	}
}

// logged returns a function that gives what the agent has logged since.
func logged(t *testing.T) func() string {
	before := len(guest.Read(t, guest.AgentLog))
	return func() string { return guest.Read(t, guest.AgentLog)[before:] }
}

// The portable engine cannot evict what two processes map. The kernel engine can, so there the policy proposes only locked pages.
func TestAnOverruledPolicyIsIneffective(t *testing.T) {
	log, file := logged(t), guest.NewFile(t, guest.Dir(t), tooBig)
	b := newBox(t, "mru")
	if guest.Engine() == engine.Kernel {
		b.Attach(t, "faulty", "fault", "5")
		b.Lock(t, guest.NewFile(t, guest.Dir(t), 64*guest.PageSize), guest.Pages(0, 64))
	}
	second := b.Cgroup.Worker(t)
	for range 2 {
		for part := range slices.Chunk(guest.Pages(0, tooBig/guest.PageSize), 16) {
			b.Touch(t, file, part)
			second.Touch(t, file, part)
		}
		b.InForce(t)
	}
	b.expectIneffective(t, "mapped files")
	if out := guest.Run(t, "cachebpf", "metrics"); !strings.Contains(out, `state="ineffective"} 1`) {
		t.Errorf("the metrics are:\n%s", out)
	}
	if lines := log(); strings.Count(lines, "is ineffective") != 1 {
		t.Errorf("want one line in the log, got:\n%s", lines)
	}
	if guest.Engine() == engine.Portable {
		b.Unmap(t, file)
		b.loop(t, file, tooBig, 2)
		b.Active(t)
	}
}

// The policy proposes only what was written, which a slow disk keeps dirty.
func TestDirtyVictimsMakeAPolicyIneffective(t *testing.T) {
	dir, scanned, b := guest.Dir(t), guest.NewFile(t, guest.XFS(t), tooBig), newBox(t, "first-file")
	b.Set(t, "io.max", guest.Read(t, "/sys/block/vdc/dev")+" wbps=65536")
	defer b.Set(t, "io.max", guest.Read(t, "/sys/block/vdc/dev")+" wbps=max")
	// Any more, and the kernel would make the writer wait for that disk.
	b.Append(t, filepath.Join(dir, "written"), limit/8)
	b.loop(t, scanned, tooBig, 1)
	b.expectIneffective(t, "dirty pages")
}

func TestAForeignFileSystemMakesAPolicyIneffective(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	file, b := guest.NewFileOn(t, "vfat", tooBig), newBox(t, "mru")
	b.loop(t, file, tooBig, 1)
	b.expectIneffective(t, "(vfat)")
}

func TestDirectIOMakesAPolicyIneffective(t *testing.T) { expectDirectIOToShow(t) }

// expectDirectIOToShow has a policy become ineffective, and then decide again.
func expectDirectIOToShow(t *testing.T) {
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "mru")
	guest.Cache(t, "/usr/bin/dd")
	b.Run(t, "dd", "if="+file, "of=/dev/null", "bs=1M", "iflag=direct")
	b.expectIneffective(t, "direct I/O")
	b.expectMRUDecides(t, file)
}

func TestAPolicyWithoutEventsIsIneffective(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	file, b := guest.NewFile(t, guest.Dir(t), tooBig), newBox(t, "mru")
	// Takes every channel from the probes.
	for id, err := ebpf.MapGetNextID(0); err == nil; id, err = ebpf.MapGetNextID(id) {
		if m, err := ebpf.NewMapFromID(id); err == nil {
			for slot := uint32(0); m.Type() == ebpf.ArrayOfMaps && slot < 8; slot++ {
				_ = m.Delete(slot)
			}
			m.Close()
		}
	}
	b.Scan(t, file, readSize)
	b.expectIneffective(t, "cachebpf doctor")
}

func stopAgentUntil(t *testing.T, done func()) {
	must(t, syscall.Kill(guest.AgentPID(), syscall.SIGSTOP))
	defer func() { must(t, syscall.Kill(guest.AgentPID(), syscall.SIGCONT)) }()
	done()
}

func TestAStoppedAgentShowsAsSuspended(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	var all []guest.Attachment
	for range 3 {
		all = append(all, guest.NewCgroup(t, limit).Attach(t, "noop"))
	}
	stopAgentUntil(t, func() {
		var statuses []attach.Status
		start := time.Now()
		must(t, json.Unmarshal([]byte(guest.Run(t, "cachebpf", "status", "--json")), &statuses))
		t.Logf("status took %s", time.Since(start))
		for i := range all {
			if statuses[i].State != engine.Suspended {
				t.Errorf("got %+v", statuses[i])
			}
		}
	})
	all[0].Active(t)
}

func TestAnOverflowMakesNoHits(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	const pages = 40 * guest.MiB / guest.PageSize
	file, cgroup := guest.NewFile(t, guest.Dir(t), pages*guest.PageSize), guest.NewCgroup(t, 2*limit)
	b := box{cgroup.Attach(t, "lru"), cgroup.Worker(t)}
	stopAgentUntil(t, func() { b.Read(t, file, guest.Pages(0, pages*3/4)) })
	b.Read(t, file, guest.Pages(pages*3/4, pages))
	if s := b.Active(t); s.Hits != 0 || s.Misses < pages || s.LostEvents < pages/2 || s.TrackedPages < pages*98/100 {
		t.Errorf("after one read of %d pages: %+v", pages, s)
	}
}

func TestANamelessFileIsLikeAnyOther(t *testing.T) {
	open := func(t *testing.T, size int64) string {
		file, err := os.OpenFile(guest.Dir(t), os.O_RDWR|unix.O_TMPFILE, 0o644)
		must(t, err)
		t.Cleanup(func() { file.Close() })
		path := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), file.Fd())
		guest.Run(t, "dd", "if=/dev/zero", "of="+path, "bs=1M", fmt.Sprint("count=", size/guest.MiB), "oflag=direct")
		return path
	}
	t.Run("hits", func(t *testing.T) {
		file, b := open(t, fits), newBox(t, "lru")
		for range 3 {
			b.ReadInStep(t, b.Attachment, file, guest.Pages(0, fitsPages))
		}
		if s := b.Active(t); s.Hits < 2*fitsPages || s.Hits > 2*fitsPages+64 {
			t.Errorf("want %d hits, got %+v", 2*fitsPages, s)
		}
	})
	t.Run("evictions", func(t *testing.T) { newBox(t, "mru").expectMRUDecides(t, open(t, tooBig)) })
}

func TestBypassNeedsNoLimit(t *testing.T) {
	a := guest.NewCgroup(t, 0).Attach(t, "bypass")
	a.Active(t)
	a.Worker(t).Scan(t, guest.NewFile(t, guest.Dir(t), fits), readSize)
	guest.Eventually(t, func() error {
		if s := a.Active(t); s.Evictions < fitsPages/2 {
			return fmt.Errorf("got %+v", s)
		}
		return nil
	})
}
