//go:build vm

package engine

import (
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// usesToBeHot is more than an approximate policy hears of in one epoch.
const usesToBeHot = 7

// heated returns a cached file, all of whose pages are hot, and their order of use.
func heated(t *testing.T, b box) (file string, order []uint32) {
	file, order = guest.NewFile(t, guest.Dir(t), fits), shuffled(fitsPages, 1)
	b.ReadInStep(t, b.Attachment, file, slices.Repeat(order, 1+usesToBeHot))
	if s := b.Active(t); s.Hits < usesToBeHot*fitsPages-1 || s.Hits > usesToBeHot*fitsPages+64 {
		t.Errorf("want about %d hits, told or not; got %+v", usesToBeHot*fitsPages, s)
	}
	return file, order
}

func TestAnExactPolicyHearsOfEachUseOfAHotPage(t *testing.T) {
	b, last := newBox(t, "exact-lru"), shuffled(fitsPages, 2)
	file, _ := heated(t, b)
	b.ReadInStep(t, b.Attachment, file, last)
	b.squeeze(t, fitsPages/3)
	expectEvictedFirst(t, file, last)
}

// No page is inserted meanwhile, so no epoch ends, and only the few uses that are told can save these.
func TestHotPagesInUseOutlastThoseThatWereHot(t *testing.T) {
	b := newBox(t, "lru")
	file, order := heated(t, b)
	inUse := order[:128]
	b.ReadInStep(t, b.Attachment, file, slices.Repeat(inUse, 200))
	b.squeeze(t, fitsPages/3)
	expectResident(t, file, inUse)
}

// The kernel engine applies re-uses in batches, and these are too few to fill one.
func TestTheLastUsesCountInAnEviction(t *testing.T) {
	b, file, order := newBox(t, "lru"), guest.NewFile(t, guest.Dir(t), fits), shuffled(fitsPages, 1)
	b.ReadInStep(t, b.Attachment, file, slices.Concat(order, order[:5]))
	b.squeeze(t, fitsPages/3)
	expectResident(t, file, order[:5])
}

func expectResident(t *testing.T, file string, pages []uint32) {
	t.Helper()
	resident := guest.Resident(t, file)
	if guest.Count(resident) > len(resident)*7/8 {
		t.Error("too few pages were evicted to tell")
	}
	for _, page := range pages {
		if !resident[page] {
			t.Errorf("page %d was evicted", page)
		}
	}
}
