//go:build vm

package auto

import (
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
)

const filePages = fileSize / guest.PageSize

// readRuns reads four pages in a row at random places, and returns the pages that came from the disk for each of them.
func (b *box) readRuns(t *testing.T, random *rand.Rand) float64 {
	const runs, length = 100, 4
	var pages []uint32
	for range runs {
		first := random.IntN(filePages - length)
		pages = append(pages, guest.Pages(first, first+length)...)
	}
	before := b.BytesRead(t)
	b.worker.ReadKept(t, b.file, pages)
	return float64(b.BytesRead(t)-before) / guest.PageSize / (runs * length)
}

func (b *box) runUntilCurbed(t *testing.T, random *rand.Rand) {
	t.Helper()
	var ratio float64
	for range 30 {
		if ratio = b.readRuns(t, random); ratio < 1.7 {
			return
		}
		time.Sleep(100 * time.Millisecond)
		b.InForce(t)
	}
	t.Fatalf("each page that is used still reads %.1f", ratio)
}

func TestShortRunsGetNoLongReadAhead(t *testing.T) {
	guest.SetReadAhead(t, 2*mib)
	random, file := rand.New(rand.NewPCG(1, 2)), newFile(t)
	if ratio := newBox(t, file, "").readRuns(t, random); ratio < 3 {
		t.Fatalf("Linux reads only %.1f pages for each that is used", ratio)
	}
	b := newBox(t, file, "auto")
	b.runUntilCurbed(t, random)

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

func TestADetachGivesReadAheadBack(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	guest.SetReadAhead(t, 2*mib)
	random, file := rand.New(rand.NewPCG(1, 2)), newFile(t)
	for name, killed := range map[string]bool{"by the agent": false, "after its death": true} {
		t.Run(name, func(t *testing.T) {
			b := newBox(t, file, "auto")
			if b.runUntilCurbed(t, random); killed {
				guest.StopAgent(t, syscall.SIGKILL)
				defer guest.StartAgent(t)
			}
			b.Detach(t)
			if ratio := b.readRuns(t, random); ratio < 3 {
				t.Errorf("each page that is used reads %.1f", ratio)
			}
		})
	}
}
