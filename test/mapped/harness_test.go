//go:build vm

// Package mapped tests policies and controls on files that stay mapped, and the steering of read-ahead.
package mapped

import (
	"math/rand/v2"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func TestMain(m *testing.M) { guest.MainWithEngine(m) }

const (
	mib      = guest.MiB
	mibPages = mib / guest.PageSize
	// A loop over tooBig reads a third of it in each pass, at best.
	limit, tooBig = 66 * mib, 96 * mib
)

// box is a cgroup with a policy, and a process in it.
type box struct {
	guest.Attachment
	*guest.Worker
}

// newBox attaches nothing for the policy "".
func newBox(tb testing.TB, policy string, controls ...string) box {
	tb.Helper()
	c := guest.NewCgroup(tb, limit)
	b := box{guest.Attachment{Cgroup: c}, c.Worker(tb)}
	if b.Pin(tb); policy != "" {
		b.Attachment = c.Control(tb, policy, controls...)
	}
	return b
}

// touch returns the bytes that came from disk.
func (b box) touch(tb testing.TB, file string, pages []uint32) int64 {
	tb.Helper()
	before := b.BytesRead(tb)
	b.TouchAround(tb, file, pages)
	return b.BytesRead(tb) - before
}

func all(size int) []uint32 { return guest.Pages(0, size/guest.PageSize) }

func scattered(seed uint64, count, size int) []uint32 {
	random, pages := rand.New(rand.NewPCG(seed, 0)), make([]uint32, count)
	for i := range pages {
		pages[i] = random.Uint32N(uint32(size / guest.PageSize))
	}
	return pages
}
