// Package recording is the file that `cachebpf record` writes. docs/advice.md gives the format.
package recording

import "time"

// Magic starts a recording, once it is decompressed.
const Magic = "cachebpf recording\n"

// version rises when an older release would misread the format.
// Format 1 is format 2 without kindForeign.
const version = 2

// The limits of the format
const (
	MaxSample    = 1 << 20
	MaxThreads   = 256
	maxTextBytes = 255
)

// Header says what was recorded.
type Header struct {
	// Sample says that the recording has one page in so many, and all the uses of those.
	Sample    uint64
	PageBytes uint64
	// Policy is the one that was attached, if any.
	Policy string
}

// Kind is what an Event tells.
type Kind uint8

// The kinds, by their numbers in the file.
const (
	// Insert is a page entering the cache, for a read, a write or a read-ahead.
	Insert Kind = iota
	Read
	// Unmap is a use through a mapping, as a fault or the mapping's end shows it.
	Unmap
	Write
	// Unlink is the end of a file and of all its pages.
	Unlink
	// Measure carries a Gauge.
	Measure

	kindThread
	kindEnd
	// kindForeign says that the next file to appear is foreign.
	kindForeign
)

// Event is one entry of a recording.
type Event struct {
	Kind Kind
	// Thread is an index of Reader.Threads. Files are numbered from 0 as they first appear.
	Thread uint8
	File   uint32
	Index  uint32
	// Foreign says that the portable engine cannot drop the file's pages, because of its file system.
	Foreign bool
	Gauge   *Gauge
}

// Gauge is the state of the cgroup at one time. Its sizes are in bytes, and not sampled.
type Gauge struct {
	Elapsed time.Duration
	// Limit is 0 if there is none.
	Limit, Used, Cached, Mapped uint64
	// Lost counts the events so far that came faster than they could be written.
	Lost uint64
}
