package guest

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// Mount mounts on a new directory until the test ends. The arguments are mount's.
func Mount(tb testing.TB, args ...string) string {
	tb.Helper()
	dir := tb.TempDir()
	Run(tb, "mount", append(args, dir)...)
	tb.Cleanup(func() { Run(tb, "umount", dir) })
	return dir
}

// FileSystem mounts a new, writable file system on the first spare disk, until the test ends.
func FileSystem(tb testing.TB, kind string) string {
	tb.Helper()
	Run(tb, "dd", "if=/dev/zero", "of="+job.SpareDisk1, "bs=1M", "count=1", "oflag=direct")
	if kind == "vfat" {
		Run(tb, "busybox", "mkdosfs", job.SpareDisk1)
	} else {
		Run(tb, "mkfs."+kind, "-q", job.SpareDisk1)
	}
	return Mount(tb, "-t", kind, job.SpareDisk1)
}

// XFS is a FileSystem that has large folios on every kernel.
func XFS(tb testing.TB) string {
	tb.Helper()
	return FileSystem(tb, "xfs")
}

// NewFileOn is NewFile on a new file system of any kind, on the first spare disk.
func NewFileOn(tb testing.TB, kind string, size int64) string {
	tb.Helper()
	switch kind {
	case "erofs":
		source := NewFile(tb, Dir(tb), size)
		Run(tb, "mkfs.erofs", "--quiet", job.SpareDisk1, filepath.Dir(source))
		Uncache(tb, source)
		return filepath.Join(Mount(tb, "-t", kind, "-o", "ro", job.SpareDisk1), filepath.Base(source))
	case "vfat":
		file := filepath.Join(FileSystem(tb, kind), "file")
		Run(tb, "truncate", "--size", fmt.Sprint(size), file)
		Uncache(tb, file)
		return file
	}
	return NewFile(tb, FileSystem(tb, kind), size)
}

// Overlay returns the path of a file in an overlayfs whose lower layer is the file's directory.
func Overlay(tb testing.TB, lower string) string {
	tb.Helper()
	options := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", filepath.Dir(lower), Dir(tb), Dir(tb))
	return filepath.Join(Mount(tb, "-t", "overlay", "-o", options, "overlay"), filepath.Base(lower))
}

// Freeze makes all writes to a file system hang, until thaw.
func Freeze(tb testing.TB, mountPoint string) (thaw func()) {
	tb.Helper()
	Run(tb, "fsfreeze", "--freeze", mountPoint)
	return func() { Run(tb, "fsfreeze", "--unfreeze", mountPoint) }
}
