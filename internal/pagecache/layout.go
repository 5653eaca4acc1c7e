package pagecache

import (
	"crypto/rand"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"os"
	"runtime"
	"strings"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

// findPaging asks the kernel how its memory is laid out, and tests the answer on a page of this process.
func findPaging(programs map[string]*ebpf.Program) (*paging, error) {
	format, known := entryFormats[runtime.GOARCH]
	if !known {
		return nil, errors.New("it cannot read the page tables of " + runtime.GOARCH)
	}
	table := programs[probesProgCachebpfTable]
	p := &paging{entryFormat: format, levels: countLevels(), read: func(request *probesTablePiece) bool {
		gone, err := RunWith(table, request)
		return err == nil && gone == 0
	}}
	var own probesTablePiece
	_, err := RunWith(programs[probesProgCachebpfOwnTables], &own)
	if err != nil {
		return nil, err
	}
	if p.directMap = own.DirectMap; p.directMap == 0 {
		if p.directMap, err = directMapIn("/proc/kcore", own.Top); err != nil {
			return nil, fmt.Errorf("the kernel does not say where it maps its memory (%w); "+
				"the agent needs CAP_SYS_RAWIO, and an unmasked /proc/kcore (CONFIG_PROC_KCORE)", err)
		}
	}
	page, err := unix.Mmap(-1, 0, int(page.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_LOCKED)
	if err != nil {
		return nil, err
	}
	_, _ = rand.Read(page[:8]) // It never fails.
	// Only now, so that the zones cover the page and its tables.
	zones, err := os.ReadFile("/proc/zoneinfo")
	if p.memoryEnd = memoryEnd(string(zones)); err == nil &&
		!p.prove(own, uint64(uintptr(unsafe.Pointer(&page[0]))), binary.NativeEndian.Uint64(page)) {
		err = errors.New("it cannot read this kernel's page tables")
	}
	return p, errors.Join(err, unix.Munmap(page))
}

// countLevels adds one for as long as the kernel grants an address that fewer could not translate.
// A refusal for another cause gives too few, with which a walk reads only tables, and prove fails.
func countLevels() (levels int) {
	for levels = 2; levels < maxLevels; levels++ {
		address, _, errno := unix.Syscall6(unix.SYS_MMAP, uintptr(levelPages(levels)*page.Size), uintptr(page.Size),
			unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_FIXED_NOREPLACE, math.MaxUint, 0)
		if errno == 0 {
			_, _, _ = unix.Syscall(unix.SYS_MUNMAP, address, uintptr(page.Size), 0) // It holds no memory.
		} else if errno != unix.EEXIST {
			break
		}
	}
	return levels
}

// directMapIn reads only the headers of the kernel's core file. The direct map is the part that holds a page table.
func directMapIn(path string, table uint64) (uint64, error) {
	core, err := elf.Open(path)
	if err != nil {
		return 0, err
	}
	defer core.Close()
	for _, part := range core.Progs {
		if part.Type == elf.PT_LOAD && table-part.Vaddr < part.Memsz && part.Paddr != math.MaxUint64 {
			return part.Vaddr - part.Paddr, nil
		}
	}
	return 0, errors.New(path + " has no physical address for a page table")
}

// memoryEnd takes /proc/zoneinfo, and returns the physical address past the highest.
func memoryEnd(zones string) (end uint64) {
	var spanned, first uint64
	for line := range strings.Lines(zones) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "spanned ") {
			_, _ = fmt.Sscanf(line, "spanned %d", &spanned) // A zone that cannot be read counts as empty.
		} else if strings.HasPrefix(line, "start_pfn:") {
			_, _ = fmt.Sscanf(line, "start_pfn: %d", &first)
			end = max(end, (first+spanned)*page.Size)
		}
	}
	return end
}

// prove reports whether this process's tables lead from an address to a page that starts with mark.
// It sets notAddress: these tables lie in the memory, so any higher bit of their addresses marks encryption.
// Only such bits stay masked, or a table in memory that is added later would be looked for at another address.
func (p *paging) prove(own probesTablePiece, address, mark uint64) bool {
	if p.memoryEnd-1 > p.addressMask {
		return false
	}
	p.notAddress = math.MaxUint64 << bits.Len64(p.memoryEnd-1)
	walk := &tableWalk{paging: p}
	entries, _, _ := walk.look(view{Mm: own.Mm, PageTables: own.Top}, address)
	if len(entries) == 0 || entries[0]&entryPresent == 0 || p.physical(entries[0]) >= p.memoryEnd {
		return false
	}
	walk.request.Address = p.directMap + p.physical(entries[0])
	p.notAddress &= walk.request.Expected[0]
	return p.read(&walk.request) && walk.request.Entries[0] == mark
}
