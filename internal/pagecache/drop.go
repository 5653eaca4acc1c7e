package pagecache

import (
	"errors"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

type victim = probesCachebpfVictim

const (
	verdictDrop     = probesCachebpfVerdictCACHEBPF_VICTIM_DROP
	verdictObserved = probesCachebpfVerdictCACHEBPF_VICTIM_OBSERVED
	// verdictGone has the policy forget the folio, which leaves it to the kernel.
	verdictGone = probesCachebpfVerdictCACHEBPF_VICTIM_GONE
)

// extent is a run of a file's pages.
type extent struct {
	file         file
	index, pages uint64
}

// dropper drops victims from the page cache, in three steps: plan, drop and settle. It keeps no file open.
type dropper struct {
	mounts  mounts
	extents []extent
	// failed has the files of extents that could not be opened.
	failed map[file]bool
	// These count the pages whose file could not be opened, and was not.
	unopened, observed uint64
	lastUnopened       fileSystem
}

// plan notes the victims that the check allows.
func (d *dropper) plan(victims []victim) { d.extents = merge(d.extents[:0], victims) }

func (d *dropper) drop() {
	clear(d.failed)
	for onDevice := range runs(d.extents, func(e extent) uint32 { return e.file.device }) {
		found := d.mounts.with(onDevice[0].file.device, func(mount int) {
			for inFile := range runs(onDevice, func(e extent) file { return e.file }) {
				if dropExtents(mount, inFile) != nil {
					d.failed[inFile[0].file] = true
				}
			}
		})
		for i := 0; !found && i < len(onDevice); i++ {
			d.failed[onDevice[i].file] = true
		}
	}
}

// settle gives the verdict Gone, which leaves them to the kernel, to the victims in a file that cannot or should not be opened.
func (d *dropper) settle(victims []victim) {
	for i := range victims {
		switch v := &victims[i]; {
		case v.Verdict == verdictObserved:
			v.Verdict, d.observed = verdictGone, d.observed+1<<v.Order
		case len(d.failed) > 0 && v.Verdict == verdictDrop && d.failed[fileOf(v)]:
			v.Verdict = verdictGone
			d.unopened, d.lastUnopened = d.unopened+1<<v.Order, fileSystem(v.FileSystem)
		}
	}
}

// merge appends the victims to drop, in order of device, file and offset. It
// joins only those that touch: a page between two may be another cgroup's.
func merge(extents []extent, victims []victim) []extent {
	// Most neighbours come one after another, in either direction, which leaves little to sort.
	for i := range victims {
		if v := &victims[i]; v.Verdict == verdictDrop {
			extents = join(extents, extent{fileOf(v), uint64(v.Index), 1 << v.Order})
		}
	}
	slices.SortFunc(extents, func(a, b extent) int { return a.file.compare(b.file) })
	// Plain numbers sort several times faster than extents.
	merged, packed := extents[:0], make([]uint64, 0, MaxVictims)
	for inFile := range runs(extents, func(e extent) file { return e.file }) {
		packed = packed[:0]
		for _, e := range inFile {
			packed = append(packed, e.index<<32|e.pages)
		}
		slices.Sort(packed)
		f := inFile[0].file
		for _, p := range packed {
			merged = join(merged, extent{f, p >> 32, p & math.MaxUint32})
		}
	}
	return merged
}

func join(extents []extent, e extent) []extent {
	if len(extents) > 0 {
		last := &extents[len(extents)-1]
		if last.file == e.file && (last.index+last.pages == e.index || e.index+e.pages == last.index) {
			last.index, last.pages = min(last.index, e.index), last.pages+e.pages
			return extents
		}
	}
	return append(extents, e)
}

// runs yields the stretches of extents that have the same key.
func runs[K comparable](extents []extent, key func(extent) K) func(yield func([]extent) bool) {
	return func(yield func([]extent) bool) {
		for len(extents) > 0 {
			n := 1
			for n < len(extents) && key(extents[n]) == key(extents[0]) {
				n++
			}
			if !yield(extents[:n]) {
				return
			}
			extents = extents[n:]
		}
	}
}

func dropExtents(mount int, extents []extent) error {
	fd, err := extents[0].file.open(mount)
	if err != nil {
		return err
	}
	for _, e := range extents {
		err = errors.Join(err, unix.Fadvise(fd, int64(e.index*page.Size), int64(e.pages*page.Size), unix.FADV_DONTNEED))
	}
	return errors.Join(err, unix.Close(fd))
}
