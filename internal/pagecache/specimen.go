package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"unsafe"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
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
	file   *os.File
	inode  uint64
	reader *reader
}

// A place is a file system that a process has mounted.
type place struct {
	process string
	*mountinfo.Info
}

// places has each of the host's FileSystems once. The root's comes first: a container's own disk is likelier to hang.
func places() (all []place) {
	for _, process := range hostProcesses {
		for _, mount := range mountsOf(process, mountinfo.FSTypeFilter(FileSystems...)) {
			all = append(all, place{process, mount})
		}
	}
	slices.SortStableFunc(all, func(a, b place) int { return cmp.Compare(len(a.Mountpoint), len(b.Mountpoint)) })
	seen := map[uint32]bool{}
	return slices.DeleteFunc(all, func(p place) bool {
		defer func() { seen[deviceOf(p.Info)] = true }()
		return seen[deviceOf(p.Info)]
	})
}

// Mounted returns those of FileSystems that this process or the host has mounted, the root's first.
func Mounted() (mounted []string) {
	for _, p := range places() {
		if !slices.Contains(mounted, p.FSType) {
			mounted = append(mounted, p.FSType)
		}
	}
	return mounted
}

// withSpecimen runs a test on a specimen from a kind of file system. That is a
// nameless file of holes, which takes no space and leaves nothing behind. Where
// none can be made, or it fails the test, one of the files that are there is read.
func withSpecimen(fileSystem string, test func(*Specimen) error) error {
	var failure, hung error
	all := slices.DeleteFunc(places(), func(p place) bool { return p.FSType != fileSystem })
	all = all[:min(len(all), maxPlaces)]
	for _, how := range []string{makeFile, findFile} {
		for i, p := range all {
			specimen, err := p.specimen(how)
			if err == nil {
				err = test(specimen)
				if specimen.close(); err == nil {
					return nil
				}
			}
			if errors.Is(err, errHung) {
				hung, all[i] = fmt.Errorf("%w on %q: %w", ErrUntested, p.Mountpoint, errHung), place{}
			} else if specimen != nil {
				failure = cmp.Or(failure, err)
				break
			}
		}
		all = slices.DeleteFunc(all, func(p place) bool { return p == place{} })
	}
	return cmp.Or(failure, hung, fmt.Errorf("%w: no file can be made on %s, and none there is uncached", ErrUntested, fileSystem))
}

func (p place) specimen(how string) (*Specimen, error) {
	dir, err := openPrivately(p.process, deviceOf(p.Info))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	s := &Specimen{}
	if s.reader, err = startReader(dir, how); err != nil {
		return nil, err
	}
	fd, err := s.reader.answer(diskPatience)
	if err == nil {
		s.file, err = os.OpenFile(fmt.Sprintf("/proc/%d/fd/%d", s.reader.cmd.Process.Pid, fd), os.O_RDONLY|unix.O_NOATIME, 0)
	}
	var stat unix.Stat_t
	if err == nil {
		err = unix.Fstat(int(s.file.Fd()), &stat)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	s.inode = stat.Ino
	return s, nil
}

// close has the reader close the file last, which may write to the disk.
func (s *Specimen) close() {
	_ = s.file.Close()
	s.reader.close()
}

// makeSpecimen returns nil if the directory takes no file.
func makeSpecimen(dir string) *os.File {
	file, err := os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, 0o600)
	if err != nil {
		return nil
	}
	_ = file.Truncate(int64(SpecimenPages * page.Size)) // asSpecimen checks the size.
	return asSpecimen(file)
}

// findSpecimen looks below dir, on its own file system, and returns nil if no file will do.
func findSpecimen(dir string) (specimen *os.File) {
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
func asSpecimen(file *os.File) *os.File {
	var stat unix.Stat_t
	if unix.Fstat(int(file.Fd()), &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFREG && uint64(stat.Size) >= SpecimenPages*page.Size {
		s := &Specimen{file: file}
		if cached, err := s.Cached(); err == nil && cached == 0 && unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM) == nil {
			return file
		}
	}
	_ = file.Close()
	return nil
}

// Cached counts the specimen's pages that are in the page cache, without touching them.
func (s *Specimen) Cached() (pages int, err error) {
	mapping, err := unix.Mmap(int(s.file.Fd()), 0, int(SpecimenPages*page.Size), unix.PROT_READ, unix.MAP_SHARED)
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
