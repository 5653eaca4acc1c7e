package engine

import (
	"os"

	"golang.org/x/sys/unix"
)

// TablePages returns the cache size to make a policy's tables for, when the
// cache may grow to the given bytes. maxPages bounds it, unless it is 0.
func TablePages(bytes, maxPages uint64) uint64 {
	var host unix.Sysinfo_t
	if unix.Sysinfo(&host) == nil {
		bytes = min(bytes, host.Totalram*uint64(host.Unit))
	}
	pages := bytes / uint64(os.Getpagesize())
	if maxPages != 0 {
		pages = min(pages, maxPages)
	}
	return pages
}
