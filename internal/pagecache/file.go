package pagecache

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"unsafe"

	"golang.org/x/sys/unix"
)

type fileSystem = probesCachebpfFileSystem

const (
	ext4  = probesCachebpfFileSystemCACHEBPF_FS_EXT4
	xfs   = probesCachebpfFileSystemCACHEBPF_FS_XFS
	btrfs = probesCachebpfFileSystemCACHEBPF_FS_BTRFS
	f2fs  = probesCachebpfFileSystemCACHEBPF_FS_F2FS
	erofs = probesCachebpfFileSystemCACHEBPF_FS_EROFS
)

// FileSystems are those whose pages can be dropped, by their names in /proc/mounts.
var FileSystems = []string{ext4 - 1: "ext4", xfs - 1: "xfs", btrfs - 1: "btrfs", f2fs - 1: "f2fs", erofs - 1: "erofs"}

func (fs fileSystem) String() string {
	if fs < 1 || int(fs) > len(FileSystems) {
		return "other"
	}
	return FileSystems[fs-1]
}

// The types of file handle, from the kernel's enum fid_type
const (
	handleInode32 = 0x01
	handleBtrfs   = 0x4d
	handleInode64 = 0x81
)

// file is what it takes to open a file by handle.
type file struct {
	inode uint64
	// device is in the kernel's own encoding.
	device, subvolume, generation uint32
	fileSystem                    fileSystem
}

func fileOf(v *victim) file {
	return file{v.Inode, v.Device, v.Subvolume, v.Generation, fileSystem(v.FileSystem)}
}

// compare puts the files of a device together.
func (f file) compare(other file) int {
	return cmp.Or(cmp.Compare(f.device, other.device), cmp.Compare(f.inode, other.inode),
		cmp.Compare(f.subvolume, other.subvolume), cmp.Compare(f.generation, other.generation))
}

// A handle is a struct file_handle. The library's costs two allocations, for each file of each round.
type handle struct {
	bytes uint32
	kind  int32
	name  [20]byte
}

func (f file) handle(as fileSystem) (h handle) {
	order := binary.NativeEndian
	kind, name := int32(handleInode64), h.name[:0]
	switch as {
	case xfs:
		name = order.AppendUint64(name, f.inode)
	case erofs:
		name = order.AppendUint32(order.AppendUint32(name, uint32(f.inode>>32)), uint32(f.inode))
	case btrfs:
		kind, name = handleBtrfs, order.AppendUint64(order.AppendUint64(name, f.inode), uint64(f.subvolume))
	default:
		kind, name = handleInode32, order.AppendUint32(name, uint32(f.inode))
	}
	h.kind, h.bytes = kind, uint32(len(order.AppendUint32(name, f.generation)))
	return h
}

func (h *handle) open(mount, flags int) (int, error) {
	fd, _, errno := unix.Syscall(unix.SYS_OPEN_BY_HANDLE_AT, uintptr(mount), uintptr(unsafe.Pointer(h)), uintptr(flags|unix.O_CLOEXEC))
	if errno != 0 {
		return -1, errno
	}
	return int(fd), nil
}

// open opens the regular file that the probes saw, and nothing that has taken its inode since.
func (f file) open(mount int) (int, error) {
	fd, err := f.openBy(mount, f.handle(f.fileSystem))
	// Older kernels give erofs the handles that ext4 has, and refuse the other kind.
	if errors.Is(err, unix.ESTALE) && f.fileSystem == erofs && f.inode <= math.MaxUint32 {
		return f.openBy(mount, f.handle(ext4))
	}
	return fd, err
}

func (f file) openBy(mount int, h handle) (int, error) {
	if f.generation == 0 {
		// Such a handle fits whatever has the inode now. O_PATH looks, and holds it, without opening it.
		held, err := h.open(mount, unix.O_PATH)
		if err != nil {
			return -1, err
		}
		defer unix.Close(held)
		var stat unix.Stat_t
		if err := unix.Fstat(held, &stat); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Ino != f.inode {
			return -1, unix.ESTALE
		}
	}
	return h.open(mount, unix.O_RDONLY|unix.O_NONBLOCK)
}
