package pagecache

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"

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
	if f == other {
		return 0
	}
	return cmp.Or(cmp.Compare(f.device, other.device), cmp.Compare(f.subvolume, other.subvolume),
		cmp.Compare(f.inode, other.inode), cmp.Compare(f.generation, other.generation))
}

func (f file) handle(as fileSystem) unix.FileHandle {
	add32, add64 := binary.NativeEndian.AppendUint32, binary.NativeEndian.AppendUint64
	kind, name := int32(handleInode64), make([]byte, 0, 20)
	switch as {
	case xfs:
		name = add64(name, f.inode)
	case erofs:
		name = add32(add32(name, uint32(f.inode>>32)), uint32(f.inode))
	case btrfs:
		kind, name = handleBtrfs, add64(add64(name, f.inode), uint64(f.subvolume))
	default:
		kind, name = handleInode32, add32(name, uint32(f.inode))
	}
	return unix.NewFileHandle(kind, add32(name, f.generation))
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

func (f file) openBy(mount int, handle unix.FileHandle) (int, error) {
	if f.generation == 0 {
		// Such a handle fits whatever has the inode now. O_PATH looks, and holds it, without opening it.
		held, err := unix.OpenByHandleAt(mount, handle, unix.O_PATH|unix.O_CLOEXEC)
		if err != nil {
			return -1, err
		}
		defer unix.Close(held)
		var stat unix.Stat_t
		if err := unix.Fstat(held, &stat); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Ino != f.inode {
			return -1, unix.ESTALE
		}
	}
	return unix.OpenByHandleAt(mount, handle, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC)
}
