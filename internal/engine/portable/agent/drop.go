package agent

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine/portable/channel"
)

// The types of file handle, from the kernel's enum fid_type
const (
	handleInode32 = 0x01
	handleInode64 = 0x81
)

// extent is a run of a file's pages.
type extent struct {
	file         channel.File
	index, pages uint64
}

// dropper drops victims from the page cache. It keeps nothing open between calls.
type dropper struct {
	mounts  mounts
	extents []extent
}

// drop drops the victims that the tracer allows. Those in a file that cannot be
// opened get the verdict Gone, which leaves them to the kernel.
func (d *dropper) drop(victims []channel.Victim) {
	d.extents = merge(d.extents[:0], victims)
	var unopened map[channel.File]bool
	for onDevice := range runs(d.extents, func(e extent) uint32 { return e.file.Device }) {
		mount := d.mounts.open(onDevice[0].file.Device)
		for inFile := range runs(onDevice, func(e extent) channel.File { return e.file }) {
			if mount < 0 || dropExtents(mount, inFile) != nil {
				if unopened == nil {
					unopened = map[channel.File]bool{}
				}
				unopened[inFile[0].file] = true
			}
		}
		if mount >= 0 {
			_ = unix.Close(mount)
		}
	}
	for i := 0; unopened != nil && i < len(victims); i++ {
		if unopened[victims[i].File] {
			victims[i].Verdict = channel.Gone
		}
	}
}

// merge appends the victims to drop, in order of device, file and offset. It
// joins only those that touch: a page between two may be another cgroup's.
func merge(extents []extent, victims []channel.Victim) []extent {
	// Most neighbours come one after another, in either direction, which leaves little to sort.
	for _, v := range victims {
		if v.Verdict == channel.Drop {
			extents = join(extents, extent{v.File, uint64(v.Index), uint64(v.Pages)})
		}
	}
	slices.SortFunc(extents, func(a, b extent) int {
		return cmp.Or(cmp.Compare(a.file.Device, b.file.Device), cmp.Compare(a.file.Inode.Number(), b.file.Inode.Number()),
			cmp.Compare(a.file.Generation, b.file.Generation), cmp.Compare(a.index, b.index))
	})
	merged := extents[:0]
	for _, e := range extents {
		merged = join(merged, e)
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
	fd, err := openFile(mount, extents[0].file)
	if err != nil {
		return err
	}
	for _, e := range extents {
		err = errors.Join(err, unix.Fadvise(fd, int64(e.index*pageSize), int64(e.pages*pageSize), unix.FADV_DONTNEED))
	}
	return errors.Join(err, unix.Close(fd))
}

// openFile opens the regular file that the tracer saw, and nothing that has taken its inode since.
func openFile(mount int, file channel.File) (int, error) {
	handle := handleOf(file)
	if file.Generation == 0 {
		// Such a handle fits whatever has the inode now. O_PATH looks, and holds it, without opening it.
		held, err := unix.OpenByHandleAt(mount, handle, unix.O_PATH|unix.O_CLOEXEC)
		if err != nil {
			return -1, err
		}
		defer unix.Close(held)
		var stat unix.Stat_t
		if err := unix.Fstat(held, &stat); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG {
			return -1, unix.ESTALE
		}
	}
	return unix.OpenByHandleAt(mount, handle, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC)
}

func handleOf(file channel.File) unix.FileHandle {
	if file.Magic == unix.XFS_SUPER_MAGIC {
		inode := binary.NativeEndian.AppendUint64(make([]byte, 0, 12), file.Inode.Number())
		return unix.NewFileHandle(handleInode64, binary.NativeEndian.AppendUint32(inode, file.Generation))
	}
	inode := binary.NativeEndian.AppendUint32(make([]byte, 0, 8), uint32(file.Inode.Number()))
	return unix.NewFileHandle(handleInode32, binary.NativeEndian.AppendUint32(inode, file.Generation))
}
