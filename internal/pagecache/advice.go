package pagecache

import (
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// maxRanges is how many one call of process_madvise takes.
	maxRanges = 1024
	// maxProcesses bounds the descriptors that an adviser keeps.
	maxProcesses = 64
)

// addresses is a struct iovec that points into another process.
type addresses struct{ start, bytes uint64 }

// processMadvise returns the bytes before the first bad range, or that one's error if there are none. Tests replace it.
var processMadvise = func(pidfd int, ranges []addresses, advice int) (uint64, unix.Errno) {
	done, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE, uintptr(pidfd), uintptr(unsafe.Pointer(&ranges[0])),
		uintptr(len(ranges)), uintptr(advice), 0, 0)
	return uint64(done), errno
}

// An adviser has processes page out ranges of their mappings, or clear the accessed bits there.
//
// A range is worked out from views that were read after the process was opened, so a reused pid gets
// nothing meant for its earlier owner. Linux has no lock that would keep the range from being mapped anew in the moment between.
type adviser struct {
	// processes has a pidfd for each pid.
	processes map[uint32]int
	planned   map[uint32][]addresses
	// refusal is the last error that was no race with the process.
	refusal error
}

// opens reports whether any of the views' processes was not open before.
func (a *adviser) opens(views []view) (opened bool) {
	for _, v := range views {
		if _, known := a.processes[v.Pid]; !known && v.open() {
			if fd, err := unix.PidfdOpen(int(v.Pid), 0); err == nil {
				a.processes[v.Pid], opened = fd, true
			}
		}
	}
	return opened
}

// plan notes a range of a file for each view that has a part of it. It notes
// nothing, and says so, if any of those is not open: the page may be mapped there.
func (a *adviser) plan(views []view, s span) (planned bool) {
	if slices.ContainsFunc(views, func(v view) bool { return !v.open() && !v.clip(s).empty() }) {
		return false
	}
	for _, v := range views {
		part := v.clip(s)
		if part.empty() {
			continue
		}
		ranges, next := a.planned[v.Pid], addresses{v.addressOf(part.first), (part.end - part.first) * page.Size}
		if n := len(ranges); n > 0 && ranges[n-1].start+ranges[n-1].bytes == next.start {
			ranges[n-1].bytes += next.bytes
		} else {
			a.planned[v.Pid] = append(ranges, next)
		}
		planned = true
	}
	return planned
}

// advise carries the plan out. A process can make it wait.
func (a *adviser) advise(advice int) {
	for pid, ranges := range a.planned {
		for fd, goOn := a.processes[pid]; goOn && len(ranges) > 0; {
			switch done, errno := processMadvise(fd, ranges[:min(len(ranges), maxRanges)], advice); {
			case errno == 0 && done > 0:
				a.refusal, ranges = nil, skipBytes(ranges, done)
			case errno == 0 || errno == unix.ENOMEM || errno == unix.EINVAL:
				ranges = ranges[1:] // It has been unmapped or locked since.
			case errno == unix.ESRCH:
				_, goOn = unix.Close(fd), false // It is only a handle.
				delete(a.processes, pid)
			default:
				a.refusal, goOn = fmt.Errorf("process_madvise: %w", errno), false
			}
		}
	}
	if clear(a.planned); len(a.processes) > maxProcesses {
		a.close()
	}
}

// skipBytes may end within a range, since Linux takes at most 2 GiB in one call.
func skipBytes(ranges []addresses, bytes uint64) []addresses {
	for ; len(ranges) > 0; ranges = ranges[1:] {
		if first := &ranges[0]; bytes < first.bytes {
			first.start, first.bytes = first.start+bytes, first.bytes-bytes
			break
		}
		bytes -= ranges[0].bytes
	}
	return ranges
}

func (a *adviser) close() {
	for _, fd := range a.processes {
		_ = unix.Close(fd) // It is only a handle.
	}
	clear(a.processes)
}
