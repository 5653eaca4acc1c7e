package pagecache

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// maxViews bounds the work for one file. One with more is left to the kernel.
	maxViews = 64
	// maxMappedFiles bounds the files whose page tables a route watches.
	maxMappedFiles = 1 << 14
	// hostPIDs is the inode of the first PID namespace, whose numbers the probes give.
	hostPIDs = 0xeffffffc
)

// view is one process's mapping of a part of a file. bpf/views.h describes it.
type view probesView

func (v view) endIndex() uint64 { return v.Index + (v.End-v.Start)/page.Size }

func (v view) addressOf(index uint64) uint64 { return v.Start + (index-v.Index)*page.Size }

// clip returns the part of a range of the file that the view has.
func (v view) clip(s span) span { return span{max(s.first, v.Index), min(s.end, v.endIndex())} }

// open reports whether the agent may give advice on the view.
func (v view) open() bool { return !v.Code && !v.Locked && !v.HasCopies && v.Pid != 0 }

// span is a range of a file's pages.
type span struct{ first, end uint64 }

func (s span) empty() bool { return s.first >= s.end }

// views appends those that a file has now. It appends none if there are too many.
func (r *Route) views(views []view, mapping uint64) ([]view, error) {
	request, first := probesView{Mapping: mapping, Slot: uint32(r.slot)}, len(views)
	for range maxViews {
		if none, err := RunWith(r.probes.objects.Programs[probesProgCachebpfView], &request); err != nil || none != 0 {
			return views[:first], err
		}
		if views = append(views, view(request)); request.Cursor == 0 {
			return views, nil
		}
	}
	return views[:first], nil
}

// findMappings returns an error unless the agent can see the use of mapped pages, and evict them.
func (p *Probes) findMappings() (*paging, error) {
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/self/ns/pid", &namespace); err != nil || namespace.Ino != hostPIDs {
		return nil, errors.New("it is not in the host's PID namespace")
	}
	if !p.controls.SeesFaults {
		return nil, errNoFunctionEntry
	}
	return findPaging(p.objects.Programs)
}

func (p *Probes) announce(record []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	news := (*probesAnnouncement)(unsafe.Pointer(&record[0]))
	if to := probesSlot(news.Slot); p.wakers[to] != nil && len(p.announced[to]) < maxMappedFiles {
		p.announced[to] = append(p.announced[to], news.Mapping)
	}
}

// takeAnnouncements returns the files that have been mapped in a slot since the last call.
func (p *Probes) takeAnnouncements(slot probesSlot) []uint64 {
	p.announcements.Flush()
	p.mu.Lock()
	defer p.mu.Unlock()
	defer delete(p.announced, slot)
	return p.announced[slot]
}
