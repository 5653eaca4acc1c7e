//go:build vm

package auto

import (
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

const filePages = fileSize / guest.PageSize

// runsOf draws runs of so many pages at random places.
func runsOf(length int) func() []uint32 {
	random := rand.New(rand.NewPCG(1, 2))
	return func() []uint32 {
		first := random.IntN(filePages - length)
		return guest.Pages(first, first+length)
	}
}

// readRuns returns the pages that came from the disk for each one in a few runs.
func (b *box) readRuns(t *testing.T, run func() []uint32) float64 {
	var pages []uint32
	for len(pages) < 120 {
		pages = append(pages, run()...)
	}
	before := b.BytesRead(t)
	b.worker.ReadKept(t, b.file, pages)
	return float64(b.BytesRead(t)-before) / guest.PageSize / float64(len(pages))
}

// runUntil goes on until so many steps in a row have had little read-ahead, or much.
func (b *box) runUntil(t *testing.T, run func() []uint32, curbed bool, steps int) (mean float64) {
	t.Helper()
	var ratios []float64
	for inARow := 0; inARow < steps; {
		if len(ratios) == 300 {
			t.Fatalf("each page that is used has read %.1f", ratios)
		}
		ratio := b.readRuns(t, run)
		if ratios, inARow = append(ratios, ratio), inARow+1; curbed != (ratio < 3) {
			inARow = 0
		}
	}
	for _, ratio := range ratios[len(ratios)-steps:] {
		mean += ratio / float64(steps)
	}
	return mean
}

// newThrottledBox takes a limit of io.max.
func newThrottledBox(t *testing.T, file, limit string) *box {
	b := newBox(t, file, "auto")
	b.Set(t, "io.max", guest.Read(t, "/sys/block/vdc/dev")+" "+limit)
	return b
}

// Under the first, the bytes take the time. Under the second, the requests do.
const fewBytes, fewRequests = "rbps=8000000", "riops=300"

func TestShortRunsGetNoLongReadAhead(t *testing.T) {
	guest.SetReadAhead(t, 2*mib)
	run, file := runsOf(4), newFile(t)
	newBox(t, file, "").runUntil(t, run, false, 5)
	b := newThrottledBox(t, file, fewBytes)
	if ratio := b.runUntil(t, run, true, 25); ratio > 2 {
		t.Errorf("each page that is used still reads %.1f", ratio)
	}

	t.Run("and a long one gets it back", func(t *testing.T) {
		const pages = 2048
		b.worker.ReadKept(t, file, guest.Pages(0, 256))
		b.InForce(t)
		guest.Uncache(t, file)
		b.worker.ReadKept(t, file, guest.Pages(pages, pages+256))
		if ahead := guest.Count(guest.Resident(t, file)) - 256; ahead < 32 {
			t.Errorf("%d pages have been read ahead", ahead)
		}
	})
}

func TestReadAheadComesBackWhereItSavedTime(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	guest.SetReadAhead(t, 2*mib)
	// Read-ahead makes four requests of these ten.
	run, b := runsOf(10), newThrottledBox(t, newFile(t), fewRequests)
	b.runUntil(t, run, true, 1)
	b.runUntil(t, run, false, 3)
}

func TestADetachGivesReadAheadBack(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	guest.SetReadAhead(t, 2*mib)
	run, file := runsOf(4), newFile(t)
	for name, killed := range map[string]bool{"by the agent": false, "after its death": true} {
		t.Run(name, func(t *testing.T) {
			b := newThrottledBox(t, file, fewBytes)
			if b.runUntil(t, run, true, 1); killed {
				guest.StopAgent(t, syscall.SIGKILL)
				defer guest.StartAgent(t)
			}
			b.Detach(t)
			b.runUntil(t, run, false, 3)
		})
	}
}
