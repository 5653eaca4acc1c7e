//go:build vm

package engine

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestFileSystems(t *testing.T) {
	for name, newFile := range map[string]func(*testing.T) string{
		"xfs": func(t *testing.T) string { return guest.NewFile(t, guest.XFS(t), tooBig) },
		"bind": func(t *testing.T) string {
			return guest.NewFile(t, guest.Mount(t, "--bind", guest.Dir(t)), tooBig)
		},
		"overlay": func(t *testing.T) string { return guest.Overlay(t, guest.NewFile(t, guest.Dir(t), tooBig)) },
	} {
		t.Run(name, func(t *testing.T) {
			file := newFile(t)
			newBox(t, "mru").expectMRUDecides(t, file)
		})
	}
}

func (b box) expectAllTracked(t *testing.T, file string) {
	t.Helper()
	const metadata = 64
	cached, tracked := guest.Count(guest.Resident(t, file)), int(b.Active(t).TrackedPages)
	if tracked < cached || tracked > cached+metadata {
		t.Errorf("%d pages are cached, and %d tracked", cached, tracked)
	}
}

func TestLargeFoliosAreCountedByTheirPages(t *testing.T) {
	file, b := guest.NewFile(t, guest.XFS(t), fits), newBox(t, "lru")
	before := tailPages(t)
	b.Scan(t, file, readSize)
	if large := tailPages(t) - before; large < fitsPages/2 {
		t.Fatalf("only %d pages are in large folios", large)
	}
	b.expectAllTracked(t, file)
	b.Scan(t, file, readSize)
	if s := b.Active(t); s.Hits < fitsPages || s.Hits > fitsPages+64 {
		t.Errorf("want %d hits, got %+v", fitsPages, s)
	}
}

// tailPages counts the pages of the guest that belong to a large folio or slab, and are not its first.
func tailPages(t *testing.T) (pages int) {
	const tail = 1 << 16
	flags, err := os.ReadFile("/proc/kpageflags")
	must(t, err)
	for page := range slices.Chunk(flags, 8) {
		if binary.NativeEndian.Uint64(page)&tail != 0 {
			pages++
		}
	}
	return pages
}

func TestLargeFoliosSplit(t *testing.T) {
	guest.OnlyOn(t, engine.Kernel)
	file, b := guest.NewFile(t, guest.XFS(t), fits), newBox(t, "stateful")
	b.Scan(t, file, readSize)

	f, err := os.OpenFile(file, os.O_RDWR, 0)
	must(t, err)
	defer f.Close()
	var holes []uint32
	for page := uint32(5); page < fitsPages; page += 96 {
		must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(page)*guest.PageSize, guest.PageSize))
		holes = append(holes, page)
	}
	must(t, f.Sync())
	// A single page can leave the cache only if its folio was split.
	resident := guest.Resident(t, file)
	split := slices.DeleteFunc(slices.Clone(holes), func(page uint32) bool { return resident[page] || !resident[page+1] })
	if len(split) < len(holes)/2 {
		t.Fatalf("%d holes split %d folios", len(holes), len(split))
	}
	b.expectAllTracked(t, file)

	b.squeeze(t, fitsPages/3)
	victims := slices.DeleteFunc(guest.Pages(0, fitsPages), func(page uint32) bool { return !resident[page] })
	expectEvictedFirst(t, file, slices.Concat(split, victims))
	b.expectAllTracked(t, file)
}

func TestEachRewriteIsAUse(t *testing.T) {
	const pages, rewrites = 64, 3
	file, b := guest.NewFile(t, guest.Dir(t), pages*guest.PageSize), newBox(t, "lru")
	b.Overwrite(t, file, guest.Pages(0, pages))
	before := b.InForce(t).Hits
	b.Overwrite(t, file, slices.Repeat(guest.Pages(0, pages), rewrites))
	// The file system's own pages make up the rest.
	if hits := b.InForce(t).Hits - before; hits < pages*rewrites || hits >= 2*pages*rewrites {
		t.Errorf("%d writes gave %d hits", pages*rewrites, hits)
	}
}

func TestBufferedWrites(t *testing.T) {
	guest.WithEachLRU(t, func(t *testing.T) {
		file, b := filepath.Join(guest.Dir(t), "written"), newBox(t, "fifo")
		for range tooBig / guest.MiB {
			b.Append(t, file, guest.MiB)
			b.Active(t)
		}
		s := b.Active(t)
		t.Logf("%+v", s)
		if s.Evictions == 0 || s.Misses < tooBig/guest.PageSize {
			t.Error("the policy took no part")
		}
		guest.Uncache(t, file)
		data, err := os.ReadFile(file)
		must(t, err)
		for page := range tooBig / guest.PageSize {
			if got := binary.LittleEndian.Uint64(data[page*guest.PageSize:]); got != uint64(page) {
				t.Fatalf("page %d holds what was written to page %d", page, got)
			}
		}
	})
}

// Two cgroups own alternate pages of one file, and both read all of it.
func TestOtherCgroupsPagesStay(t *testing.T) {
	file, neighbour, b := guest.NewFile(t, guest.Dir(t), fits), guest.NewCgroup(t, 0).Worker(t), newBox(t, "fifo")
	all := guest.Pages(0, fitsPages)
	neighbour.Read(t, file, slices.DeleteFunc(slices.Clone(all), func(page uint32) bool { return page%2 == 0 }))
	b.ReadInStep(t, b.Attachment, file, all)
	b.ReadInStep(t, b.Attachment, guest.NewFile(t, guest.Dir(t), limit), guest.Pages(0, limit/guest.PageSize))

	var kept [2]int
	for page, cached := range guest.Resident(t, file) {
		if cached {
			kept[page%2]++
		}
	}
	if kept[0] > fitsPages/50 || kept[1] != fitsPages/2 {
		t.Errorf("of %d pages each, the policy's cgroup kept %d and its neighbour %d", fitsPages/2, kept[0], kept[1])
	}
}

func TestNothingIsKeptOpen(t *testing.T) {
	b := newBox(t, "mru")
	t.Run("until the unmount", func(t *testing.T) {
		dir := guest.XFS(t)
		free := func() uint64 {
			var stat unix.Statfs_t
			must(t, unix.Statfs(dir, &stat))
			return stat.Bfree * uint64(stat.Bsize)
		}
		file := guest.NewFile(t, dir, tooBig)
		b.expectMRUDecides(t, file)
		before := free()
		must(t, os.Remove(file))
		guest.Eventually(t, func() error {
			if free() < before+tooBig {
				return errors.New("the deleted file still takes space")
			}
			return nil
		})
		b.expectMRUDecides(t, guest.NewFile(t, dir, tooBig))
	})
	if s := b.Active(t); s.TrackedPages > 64 {
		t.Errorf("after the unmount: %+v", s)
	}
}

// A block device is no regular file, and the agent has no handles for FAT.
func TestWhatTheAgentCannotOpenIsLeftToTheKernel(t *testing.T) {
	guest.OnlyOn(t, engine.Portable)
	for name, newFile := range map[string]func(*testing.T) string{
		"device": func(t *testing.T) string {
			device, err := os.Open(job.SpareDisk1) // Its last close would empty its cache.
			must(t, err)
			t.Cleanup(func() { device.Close() })
			return job.SpareDisk1
		},
		"fat": func(t *testing.T) string { return guest.NewFileOn(t, "vfat", tooBig) },
	} {
		t.Run(name, func(t *testing.T) {
			file, b := newFile(t), newBox(t, "mru")
			b.ReadInStep(t, b.Attachment, file, guest.Pages(0, limit/guest.PageSize))
			if s := b.InForce(t); s.Evictions != 0 || s.FallbackEvictions == 0 {
				t.Errorf("got %+v", s)
			}
		})
	}
}
