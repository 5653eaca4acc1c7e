package trace

import (
	"bufio"
	"errors"
	"io"
	"slices"

	"github.com/cachebpf/cachebpf/internal/advice/recording"
)

// Action is what a request does to its page.
type Action uint8

// The actions. The simulator's BPF knows them by number.
const (
	// Reading is the only one that is a hit or a miss.
	Reading Action = iota
	// Writing uses a page, and needs nothing from the disk.
	Writing
	// Dropping takes a page of a deleted file out of the cache.
	Dropping
)

// Use is what a recording knows about a request.
type Use struct {
	Action Action
	// Thread is an index of Recorded.Threads.
	Thread uint8
	// Missed says that the page really had to be read from disk.
	Missed bool
	// Foreign says that the portable engine cannot drop the page, because of its file system.
	Foreign bool
	// Unused counts the pages that were read ahead just before, and that nothing asked for.
	Unused uint8
}

// Recorded is what a recording has beside its requests.
type Recorded struct {
	recording.Header
	// Uses has an entry for each request.
	Uses    []Use
	Threads []string
	Gauges  []Gauge
	// Cached are the pages that were in the cache at the start, as far as they were then used.
	Cached []uint32
	// Unmaps counts the uses that came through a mapping.
	Unmaps int
	Cut    bool
}

// Gauge is the cgroup's state after so many requests.
type Gauge struct {
	recording.Gauge
	Requests int
}

// recordedPage is what reading needs to know of a page.
type recordedPage struct {
	// sibling is the file's page before this one, plus 1.
	sibling uint32
	// inserted is the number of requests before an insert that awaits its use, plus 1.
	inserted uint32
}

type recordingReader struct {
	*builder[uint64]
	Recorded
	pages []recordedPage
	// lastPages has each file's latest new page, plus 1.
	lastPages []uint32
	unusedAt  []uint32
}

func isRecording(in *bufio.Reader) bool {
	magic, _ := in.Peek(len(recording.Magic))
	return string(magic) == recording.Magic
}

func readRecording(in *bufio.Reader, b *builder[uint64]) error {
	events, err := recording.NewReader(in)
	if err != nil {
		return err
	}
	r := &recordingReader{builder: b}
	for err == nil {
		var e recording.Event
		if e, err = events.Next(); err == nil {
			err = r.take(e)
		}
	}
	r.Header, r.Threads, r.Cut = events.Header, events.Threads, errors.Is(err, recording.ErrCut)
	r.countUnused()
	// A copy, so that the reader's tables can be freed.
	b.Recorded = new(r.Recorded)
	if r.Cut || errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (r *recordingReader) take(e recording.Event) error {
	switch e.Kind {
	case recording.Measure:
		r.Gauges = append(r.Gauges, Gauge{*e.Gauge, len(r.Requests)})
		if len(r.Gauges) > maxGauges {
			return errTooManyLines
		}
		return nil
	case recording.Unlink:
		return r.unlink(e.File)
	}

	page := r.number(uint64(e.File)<<32 | uint64(e.Index))
	isNew := int(page) == len(r.pages)
	if isNew {
		if int(e.File) == len(r.lastPages) {
			r.lastPages = append(r.lastPages, 0)
		}
		r.pages = append(r.pages, recordedPage{sibling: r.lastPages[e.File]})
		r.lastPages[e.File] = page + 1
	}
	inserted := &r.pages[page].inserted
	if e.Kind == recording.Insert {
		if *inserted != 0 {
			r.unusedAt = append(r.unusedAt, *inserted-1)
		}
		*inserted = uint32(len(r.Requests)) + 1
		return r.skip()
	}

	use := Use{Action: Reading, Thread: e.Thread, Missed: *inserted != 0, Foreign: e.Foreign}
	if e.Kind == recording.Write {
		use.Action, use.Missed = Writing, false
	}
	if e.Kind == recording.Unmap {
		r.Unmaps++
	}
	if *inserted = 0; isNew {
		r.Cached = append(r.Cached, page)
	}
	return r.request(page, use)
}

func (r *recordingReader) request(page uint32, use Use) error {
	r.Uses = append(r.Uses, use)
	return r.addPage(page)
}

func (r *recordingReader) unlink(file uint32) error {
	err := r.skip()
	for next := r.lastPages[file]; next != 0 && err == nil; next = r.pages[next-1].sibling {
		err = r.request(next-1, Use{Action: Dropping})
	}
	r.lastPages[file] = 0
	return err
}

// countUnused gives each page that was read in vain to the request that followed, or to the next with room.
func (r *recordingReader) countUnused() {
	for _, page := range r.pages {
		if page.inserted != 0 {
			r.unusedAt = append(r.unusedAt, page.inserted-1)
		}
	}
	slices.Sort(r.unusedAt)
	at := 0
	for _, inserted := range r.unusedAt {
		for at = max(at, int(inserted)); at < len(r.Uses) && r.Uses[at].Unused == 255; {
			at++
		}
		if at < len(r.Uses) {
			r.Uses[at].Unused++
		}
	}
}
