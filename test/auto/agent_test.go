//go:build vm

package auto

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/test/guest"
)

func TestTheCourseOutlastsTheAgent(t *testing.T) {
	b := newBox(t, newFile(t), "auto")
	b.loopUntilChosen(t, goodAtLoops...)
	b.read(t, loop(3))
	before := b.Active(t)
	guest.StopAgent(t, syscall.SIGKILL)
	down := b.Stats(t)
	guest.StartAgent(t)
	if down.Chosen != before.Chosen || *down.SavedBytes != *before.SavedBytes || !strings.Contains(down.Reason, "the agent is not running") {
		t.Errorf("with no agent: %s\nbefore: %s", describe(down), describe(before))
	}

	if s := b.Active(t); s.Chosen != before.Chosen {
		t.Errorf("with a new agent: %s", describe(s))
	}
	b.read(t, loop(3))
	if s := b.Active(t); *s.SavedBytes < *before.SavedBytes+loopPages*guest.PageSize || s.Misses <= before.Misses {
		t.Errorf("the saving should grow on: %s\nbefore: %s", describe(s), describe(before))
	}
}

func TestTheKernelEngineWithoutTheAgent(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	guest.StopAgent(t, syscall.SIGTERM)
	b := newBox(t, newFile(t), "mru")
	_, err := b.TryAttach(t, "auto")
	s := b.Active(t)
	guest.StartAgent(t)
	if err == nil || !strings.Contains(err.Error(), "auto needs the agent") {
		t.Errorf("attaching auto gives %v", err)
	}
	if s.SavedBytes != nil || !strings.Contains(s.Warning, "the agent is not running") {
		t.Error(describe(s))
	}
	b.read(t, loop(4))
	if s := b.Active(t); s.Warning != "" || *s.SavedBytes < loopPages*guest.PageSize {
		t.Errorf("once there is an agent: %s", describe(s))
	}
}

// An agent that is killed in the middle of a change leaves pins with no link.
func TestAnInterruptedChangeIsMended(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	b := newBox(t, newFile(t), "auto")
	b.loopUntilChosen(t, goodAtLoops...)
	guest.StopAgent(t, syscall.SIGKILL)
	dir, err := kernel.Store.Dir(b.ID)
	guest.Must(t, err)
	guest.Must(t, os.Remove(dir.Path("link")))
	guest.StartAgent(t)
	guest.Eventually(t, func() error {
		if s := b.Stats(t); s.State != engine.Active || s.Chosen != engine.KernelsOwn {
			return fmt.Errorf("got %s", describe(s))
		}
		return nil
	})
	b.loopUntilChosen(t, goodAtLoops...)
}
