package pagecache

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

// FileID is the part of a file's number on which both engines and a Namer agree.
type FileID uint64

// IDOf takes the number that a policy knows a file by.
func IDOf(file uint64) FileID { return FileID(file & (1<<filesKeyLayoutFILE_ID_BITS - 1)) }

// File is a file that has a page cache. A View gives its paths.
type File struct {
	ID           FileID
	Inode, Pages uint64
	// Regular is false for a directory or a block device, whose pages are mostly a file system's own.
	Regular, Deleted bool
	// at has no path if the kernel has forgotten the file's name.
	at location
}

// Named reports whether the kernel still knows a name of the file's.
func (f File) Named() bool { return f.at.path != "" }

// Namer describes cached files from the kernel's memory alone. It is safe for concurrent use.
type Namer struct {
	mu      sync.Mutex
	objects *ebpf.Collection
}

// OpenNamer loads its program, which attaches to nothing.
func OpenNamer() (*Namer, error) { return openNamer(false) }

func openNamer(counts bool) (*Namer, error) {
	spec, err := loadFiles()
	if err != nil {
		return nil, err
	}
	if spec.Variables = nil; !counts {
		delete(spec.Programs, filesProgCachebpfCount)
		delete(spec.Programs, filesProgCachebpfDescend)
		delete(spec.Maps, filesMapCensus)
	}
	budget.Slim(spec)
	objects, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, explainStart(err)
	}
	return &Namer{objects: objects}, nil
}

// Bytes is its kernel memory.
func (n *Namer) Bytes() uint64 { return budget.Measure(n.objects.Maps, n.objects.Programs) }

// Close unloads the program.
func (n *Namer) Close() error {
	n.objects.Close()
	return nil
}

// Describe takes the address of a file's page cache. That may have been freed since, which shows in the ID.
func (n *Namer) Describe(address uint64) (File, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var d filesDescription
	_, err := n.objects.Programs[filesProgCachebpfDescribe].Run(&ebpf.RunOptions{Context: address})
	if err == nil {
		err = n.objects.Maps[filesMapDescribed].Lookup(uint32(0), unsafe.Pointer(&d))
	}
	if err != nil {
		return File{}, fmt.Errorf("name a file: %w", err)
	}
	names := strings.Split(string(d.Names[:min(int(d.Length), len(d.Names))]), "\x00")
	slices.Reverse(names)
	return File{IDOf(d.Key), d.Inode, d.Pages, d.Regular, d.Deleted, location{d.Device, strings.Join(names, "/")}}, nil
}

// Census returns the files that hold a cgroup's cache, each with the Pages that are charged to that cgroup.
func Census(dir string) (files []File, err error) {
	used, err := cgroup.UsedBytes(dir)
	if err != nil {
		return nil, err
	}
	n, err := openNamer(true)
	if err != nil {
		return nil, err
	}
	defer n.Close()
	programs := n.objects.Programs
	walk := newWalk(programs[filesProgCachebpfDescend], programs[filesProgCachebpfCount], dir, probesSlotNO_SLOT, used/page.Size)
	if _, err := walk.Step(Everything, func() error { return nil }); err != nil {
		return nil, fmt.Errorf("go through the cache of %s: %w", dir, err)
	}
	var address, pages uint64
	counted := n.objects.Maps[filesMapCensus].Iterate()
	for err == nil && counted.Next(&address, &pages) {
		var file File
		// A walk that has been led in a circle has met some folios twice.
		if file, err = n.Describe(address); file.Pages > 0 {
			file.Pages = min(file.Pages, pages)
			files = append(files, file)
		}
	}
	return files, errors.Join(err, counted.Err())
}
