package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"unsafe"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	// SpecimenPages is how much of a file a self-test reads.
	SpecimenPages = 8
	// maxPlaces and maxEntries bound the search for a specimen: the mounts of one kind, and the names in each.
	maxPlaces  = 4
	maxEntries = 1000
)

// Specimen is an open file whose first SpecimenPages are not cached.
type Specimen struct {
	file  *os.File
	inode uint64
}

// Mounted returns those of FileSystems that this process or the host has mounted.
// The root's comes first: a container's own disk is likelier to hang.
func Mounted() []string {
	nearest := map[string]int{}
	for _, fileSystem := range FileSystems {
		for _, process := range hostProcesses {
			for _, mount := range mountsOf(process, mountinfo.FSTypeFilter(fileSystem)) {
				nearest[fileSystem] = min(cmp.Or(nearest[fileSystem], math.MaxInt), len(mount.Mountpoint))
			}
		}
	}
	mounted := slices.DeleteFunc(slices.Clone(FileSystems), func(fileSystem string) bool { return nearest[fileSystem] == 0 })
	slices.SortStableFunc(mounted, func(a, b string) int { return cmp.Compare(nearest[a], nearest[b]) })
	return mounted
}

// places returns directories on a kind of file system, those nearest the root first.
func places(fileSystem string) (dirs []string) {
	for _, process := range hostProcesses {
		mounts := mountsOf(process, mountinfo.FSTypeFilter(fileSystem))
		slices.SortStableFunc(mounts, func(a, b *mountinfo.Info) int { return cmp.Compare(len(a.Mountpoint), len(b.Mountpoint)) })
		for _, mount := range mounts[:min(len(mounts), maxPlaces)] {
			dirs = append(dirs, filepath.Join("/proc", process, "root", mount.Mountpoint)+"/")
		}
	}
	return dirs
}

// WithSpecimen runs a test on a specimen from a kind of file system. That is a
// nameless file of holes, which takes no space and leaves nothing behind. Where
// none can be made, or it fails the test, one of the files that are there is read.
func WithSpecimen(fileSystem string, test func(*Specimen) error) error {
	var failure error
	dirs := places(fileSystem)
	for _, find := range []func(string) *Specimen{newSpecimen, findSpecimen} {
		for _, dir := range dirs {
			specimen := find(dir)
			if specimen == nil {
				continue
			}
			err := test(specimen)
			// A failed test may leave pages behind, and the next could not use this file.
			_ = unix.Fadvise(int(specimen.file.Fd()), 0, int64(SpecimenPages*pageSize), unix.FADV_DONTNEED)
			if _ = specimen.file.Close(); err == nil {
				return nil
			}
			failure = cmp.Or(failure, err)
			break
		}
	}
	return cmp.Or(failure, fmt.Errorf("%w: no file can be made on %s, and none there is uncached", ErrUntested, fileSystem))
}

// newSpecimen returns nil if the directory takes no file.
func newSpecimen(dir string) *Specimen {
	file, err := os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, 0o600)
	if err != nil {
		return nil
	}
	_ = file.Truncate(int64(SpecimenPages * pageSize)) // asSpecimen checks the size.
	return asSpecimen(file)
}

// findSpecimen looks below dir, on its own file system, and returns nil if no file will do.
func findSpecimen(dir string) (specimen *Specimen) {
	root, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer root.Close()
	// Others may be changing these directories, so no link is followed and nothing is opened unseen.
	open := func(name string) (*os.File, error) {
		fd, err := unix.Openat2(int(root.Fd()), name, &unix.OpenHow{
			Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV,
		})
		if err != nil {
			return nil, err
		}
		defer unix.Close(fd)
		var stat unix.Stat_t
		if unix.Fstat(fd, &stat) != nil || !slices.Contains([]uint32{unix.S_IFREG, unix.S_IFDIR}, stat.Mode&unix.S_IFMT) {
			return nil, fs.ErrInvalid
		}
		return os.OpenFile(fmt.Sprint("/proc/self/fd/", fd), os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOATIME, 0)
	}
	names := []string{"."}
	for i := 0; i < len(names) && specimen == nil; i++ {
		file, err := open(names[i])
		if err != nil {
			continue
		}
		if room := maxEntries - len(names); room > 0 {
			below, _ := file.Readdirnames(room) // A regular file has none.
			for _, name := range below {
				names = append(names, filepath.Join(names[i], name))
			}
		}
		specimen = asSpecimen(file)
	}
	return specimen
}

// asSpecimen closes a file that will not do.
func asSpecimen(file *os.File) *Specimen {
	var stat unix.Stat_t
	if unix.Fstat(int(file.Fd()), &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFREG && uint64(stat.Size) >= SpecimenPages*pageSize {
		s := &Specimen{file, stat.Ino}
		if cached, err := s.Cached(); err == nil && cached == 0 && unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM) == nil {
			return s
		}
	}
	_ = file.Close()
	return nil
}

// Cached counts the specimen's pages that are in the page cache, without touching them.
func (s *Specimen) Cached() (pages int, err error) {
	mapping, err := unix.Mmap(int(s.file.Fd()), 0, int(SpecimenPages*pageSize), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return 0, err
	}
	var resident [SpecimenPages]byte
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)), uintptr(unsafe.Pointer(&resident)))
	if errno != 0 {
		err = os.NewSyscallError("mincore", errno)
	}
	for _, page := range resident {
		pages += int(page & 1)
	}
	return pages, errors.Join(err, unix.Munmap(mapping))
}
