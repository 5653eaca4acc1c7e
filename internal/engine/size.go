package engine

import (
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

// HostBytes is the host's RAM.
func HostBytes() uint64 {
	total, _ := hostMemory()
	return total
}

// HostRoom is about the bytes that can be cached before the host reclaims, which it does with some still free.
func HostRoom() uint64 {
	total, free := hostMemory()
	return free - min(free, total/16)
}

func hostMemory() (total, free uint64) {
	var host unix.Sysinfo_t
	_ = unix.Sysinfo(&host) // It fails only for a bad address.
	return host.Totalram * uint64(host.Unit), host.Freeram * uint64(host.Unit)
}

// TablePages returns the cache size to make a policy's tables for, when the
// cache may grow to the given bytes. maxPages bounds it, unless it is 0.
func TablePages(bytes, maxPages uint64) uint64 {
	pages := min(bytes, HostBytes()) / page.Size
	if maxPages != 0 {
		pages = min(pages, maxPages)
	}
	return pages
}
