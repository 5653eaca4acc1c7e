//go:build vm

package controls

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestWhatAServiceLoadedAtItsStartExpires(t *testing.T) {
	dir := guest.Dir(t)
	once, often, kept := guest.NewFileAt(t, dir+"/once", 96*mib), guest.NewFileAt(t, dir+"/often", 2*mib), guest.NewFileAt(t, dir+"/kept", mib)
	onePage := guest.NewFileAt(t, dir+"/page", guest.PageSize)
	b := newBox(t, 0, "auto", "max-idle", "10s", "keep", kept)
	// This one's uses all look like repeats of its last.
	poller := box{b.Attachment, b.Cgroup.Worker(t)}
	poller.scan(t, onePage)
	b.scan(t, often, kept)
	start := time.Now()
	b.scan(t, once)
	var reread int64
	guest.Eventually(t, func() error {
		reread += b.scan(t, often) + poller.scan(t, onePage)
		time.Sleep(time.Second)
		bytes := resident(t, once)
		if bytes < 96*mib && time.Since(start) < 10*time.Second {
			t.Fatalf("pages went after only %s", time.Since(start))
		}
		if bytes > crumbs {
			return fmt.Errorf("%d KiB are cached", bytes>>10)
		}
		return nil
	})
	t.Logf("gone %s after its reading began; %+v", time.Since(start), b.Active(t))
	if expectWhole(t, kept); reread > 0 {
		t.Errorf("%d bytes of the files in use were read again", reread)
	}
}

func TestAModelFileGoesOnceItIsUnmapped(t *testing.T) {
	const size = 96 * mib
	model := guest.NewFileAt(t, guest.Dir(t)+"/model.safetensors", size)
	for _, c := range [][3]string{{"auto", "drop", "*.safetensors"}, {"bypass", "max-idle", "2s"}} {
		t.Run(c[1], func(t *testing.T) {
			b := newBox(t, 0, c[0], c[1], c[2])
			b.TouchAround(t, model, guest.Pages(0, size/guest.PageSize))
			if bytes := b.BytesRead(t); bytes < size || bytes > size+size/8 {
				t.Errorf("it read %d MiB", bytes/mib)
			}
			b.Unmap(t, model)
			expectGone(t, model)
			b.Active(t)
		})
	}
}

func TestPagesWhoseEventsWereLostExpireToo(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	dir := guest.Dir(t)
	// The queue overflows by a little, which is not worth a resync beside so many tracked pages.
	kept, late := guest.NewFileAt(t, dir+"/kept", 128*mib), guest.NewFileAt(t, dir+"/late", 21*mib)
	b := newBox(t, 256*mib, "fifo", "max-idle", "2s", "keep", kept)
	b.scan(t, kept)
	before := b.Active(t)
	must(t, syscall.Kill(guest.AgentPID(), syscall.SIGSTOP))
	b.scan(t, late)
	must(t, syscall.Kill(guest.AgentPID(), syscall.SIGCONT))
	if s := b.Active(t); s.LostEvents == before.LostEvents {
		t.Fatalf("no event was lost: %+v", s)
	}
	expectGone(t, late)
}
