//go:build vm

package controls

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func TestAnIndexOutlastsBulkReads(t *testing.T) {
	dir := guest.Dir(t)
	index, bulk := guest.NewFileAt(t, dir+"/index/terms", 24*mib), guest.NewFileAt(t, dir+"/bulk", 160*mib)
	for _, c := range []struct {
		policy   string
		limit    int64
		controls []string
	}{{"auto", 96 * mib, nil}, {"lru", 96 * mib, nil}, {"tinylfu", 0, []string{"max-cache", "96m"}}} {
		t.Run(c.policy, func(t *testing.T) {
			defer guest.DropCaches(t)
			b := newBox(t, c.limit, c.policy, append(c.controls, "keep", dir+"/index/**")...)
			b.scan(t, index)
			var reread int64
			for range 3 {
				b.scan(t, bulk)
				reread += b.scan(t, index)
			}
			b.expectNoLoss(t, reread)
			b.expectKept(t, 24*mib)
			if e := b.Stats(t).Enforcement; len(e.Unmatched)+len(e.Unmet) > 0 {
				t.Errorf("status has %+v", e)
			}
		})
	}
}

func TestThePolicyChoosesWhenMoreIsKeptThanFits(t *testing.T) {
	const limit, size = 64 * mib, 80 * mib
	dir := guest.Dir(t)
	kept, other := guest.NewFileAt(t, dir+"/kept", size), guest.NewFileAt(t, dir+"/other", size)
	b := newBox(t, limit, "mru", "keep", kept)
	b.scan(t, kept)
	b.scan(t, kept, other)
	// Only mru gets hits in this loop, and only if the other file has not pushed it out.
	read := b.scan(t, kept)
	t.Logf("a pass read %d MiB; %+v", read/mib, b.Active(t))
	if read > size*2/3 || !strings.Contains(b.unmet(t), "more is kept than fits") {
		t.Errorf("want hits, and a note; status has %q", b.unmet(t))
	}

	// Anonymous memory takes the place of what is kept.
	b.Allocate(t, 40*mib)
	if kills := b.Stat(t, "memory.events", "oom"); kills > 0 {
		t.Errorf("memory ran out %d times", kills)
	}

	guest.Uncache(t, kept)
	guest.Eventually(t, func() error {
		if b.scan(t, other); b.unmet(t) != "" {
			return fmt.Errorf("with nothing kept, status has %q", b.unmet(t))
		}
		return nil
	})
}
