//go:build vm

package auto

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

// mixed has skewed reads, and a loop through them.
func mixed() []uint32 {
	skewed, looped := tracetest.Skewed(1, 4*cachePages), tracetest.Loop(cachePages).From(4*cachePages)
	return tracetest.Generate(12*cachePages, func(i int) int {
		if i%3 == 0 {
			return looped(i / 3)
		}
		return skewed(i)
	}).Requests
}

func TestTheSavingMatchesTwoRuns(t *testing.T) {
	file := newFile(t)
	guest.WithEachLRU(t, func(t *testing.T) {
		kernel := newBox(t, file, "").read(t, mixed())
		b := newBox(t, file, "lirs")
		read := b.read(t, mixed())
		s := b.Active(t)
		expectNear(t, "the saving", *s.SavedBytes, kernel-read, kernel, 0.05)
		expectNear(t, "the reads", int64(*s.ReadBytes), read, kernel, 0.07)
		if s.Warning != "" || s.Chosen != "" {
			t.Error(describe(s))
		}
	})
}

func TestAPolicyThatKeepsLosingGetsAWarning(t *testing.T) {
	b := newBox(t, newFile(t), "mru")
	b.read(t, drift(3))
	if s := b.Active(t); *s.SavedBytes >= 0 || !strings.Contains(s.Warning, "use auto") {
		t.Error(describe(s))
	}
	expectLogged(t, `level=warning msg="it reads about [\d.]+ times as much.* id=`+b.ID)
	if out := guest.Run(t, "cachebpf", "status"); !strings.Contains(out, "has a warning: it reads about") {
		t.Errorf("status says:\n%s", out)
	}
}

func TestObserveForetells(t *testing.T) {
	file, warm, measured := newFile(t), loop(4), loop(4)
	b := newBox(t, file, "observe")
	b.read(t, warm)
	before := b.Active(t).Estimate
	kernel := b.read(t, measured)
	s := b.Active(t)
	if !slices.Contains(goodAtLoops, s.Chosen) || s.Evictions != 0 || kernel < int64(len(measured))*guest.PageSize*95/100 {
		t.Errorf("%d MiB read; %s", kernel>>20, describe(s))
	}
	foretold, limit := s.Since(before), b.limit(t)
	for _, want := range []string{"would follow " + s.Chosen, "with half the memory"} {
		if out := guest.Run(t, "cachebpf", "status"); !strings.Contains(out, want) {
			t.Errorf("status lacks %q:\n%s", want, out)
		}
	}
	b.Detach(t)

	b = newBox(t, file, "auto")
	b.read(t, warm)
	expectNear(t, "auto's saving", *foretold.SavedBytes, kernel-b.read(t, measured), kernel, 0.08)

	b = newBox(t, file, "")
	b.Set(t, "memory.max", fmt.Sprint(2*limit))
	b.read(t, warm)
	expectNear(t, "with twice the memory", int64(*foretold.ReadBytesDoubleMemory), b.read(t, measured), kernel, 0.05)
}

func TestObserveSizesACacheThatFits(t *testing.T) {
	file, requests := newFile(t), tracetest.Loop(cachePages*3/4).Requests(6*cachePages)
	b := newBox(t, file, "observe")
	b.read(t, requests)
	s, limit := b.Active(t), b.limit(t)
	if s.Chosen != engine.KernelsOwn || *s.SavedBytes != 0 {
		t.Error(describe(s))
	}
	b.Detach(t)
	b = newBox(t, file, "")
	b.Set(t, "memory.max", fmt.Sprint(limit/2))
	halved := b.read(t, requests)
	expectNear(t, "with half the memory", int64(*s.ReadBytesHalfMemory), halved, halved, 0.05)
}

func (b *box) limit(t *testing.T) (bytes int64) {
	_, err := fmt.Sscan(guest.Read(t, string(b.Cgroup)+"/memory.max"), &bytes)
	guest.Must(t, err)
	return bytes
}
