//go:build vm

package engine

import (
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func TestFaultsCountAsAccesses(t *testing.T) {
	guest.WithEachLRU(t, func(t *testing.T) {
		file, b := guest.NewFile(t, guest.Dir(t), fits), newBox(t, "lru")
		early, late := guest.Pages(0, fitsPages/2), guest.Pages(fitsPages/2, fitsPages)
		b.Read(t, file, slices.Concat(early, late))
		b.Touch(t, file, early)
		b.Unmap(t, file)
		if s := b.Active(t); s.Hits < fitsPages/2 || s.Hits > fitsPages/2+128 {
			t.Errorf("want %d hits, got %+v", fitsPages/2, s)
		}
		b.squeeze(t, fitsPages/3)
		expectEvictedFirst(t, file, slices.Concat(late, early))
	})
}

// rereads keeps using a mapped file during a scan, and returns how many of its pages were ever found missing.
func (b box) rereads(t *testing.T, use func(testing.TB, string, []uint32)) (missing int) {
	const size, pages = 2 * guest.MiB, 2 * guest.MiB / guest.PageSize
	dir := guest.Dir(t)
	mapped, stream := guest.NewFile(t, dir, size), guest.NewFile(t, dir, 4*guest.MiB)
	use(t, mapped, guest.Pages(0, pages))
	for range 3 * limit / (4 * guest.MiB) {
		b.Scan(t, stream, readSize)
		stream = guest.NewFile(t, dir, 4*guest.MiB)
		missing += pages - guest.Count(guest.Resident(t, mapped))
		use(t, mapped, guest.Pages(0, pages))
	}
	t.Logf("%d pages were read again; %+v", missing, b.Active(t))
	return missing
}

// The pages fault once. After that, only their page table entries show that they are in use.
func TestMappedPagesInUseStay(t *testing.T) {
	guest.WithEachLRU(t, func(t *testing.T) {
		b := newBox(t, "lru")
		if b.rereads(t, b.Touch) > 64 {
			t.Error("lru evicts pages that are in use")
		}
	})
}

// Linux's own policies take no notice of use through such a mapping.
func TestMappedPagesInUseStayUnderMadvRandom(t *testing.T) {
	b := newBox(t, "lru")
	if b.rereads(t, b.TouchAdvised) > 64 {
		t.Error("lru evicts pages that are in use")
	}
}

// Left to themselves, mru would evict code as soon as it runs, and fifo once a turn.
func TestRunningCodeIsNotThrashed(t *testing.T) {
	for _, policy := range []string{"mru", "fifo"} {
		t.Run(policy, func(t *testing.T) {
			b := newBox(t, policy)
			if b.rereads(t, b.Execute) > 64 {
				t.Error("the policy evicts running code")
			}
		})
	}
}

func TestShortLivedMappings(t *testing.T) {
	const size, count = guest.MiB, tooBig / guest.MiB
	dir, b := guest.Dir(t), newBox(t, "mru")
	var files []string
	for range count {
		files = append(files, guest.NewFile(t, dir, size))
	}
	var before int64
	for range 2 {
		before = b.BytesRead(t)
		for _, file := range files {
			b.Touch(t, file, guest.Pages(0, size/guest.PageSize))
			b.Unmap(t, file)
		}
	}
	share := float64(b.BytesRead(t)-before) / tooBig
	t.Logf("the second pass read %.2f of the files; %+v", share, b.Active(t))
	if share > 0.6 {
		t.Error("mru does not decide")
	}
}
