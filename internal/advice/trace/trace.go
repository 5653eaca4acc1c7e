// Package trace reads cache traces: sequences of requests for pages.
package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
)

// What a trace may hold. A trace is kept in memory, since Belady's algorithm
// looks ahead and standard input cannot be read once for each policy.
const (
	// MaxRequests also bounds the lines that hold no request.
	MaxRequests = 50_000_000
	// MaxBytes applies after decompression.
	MaxBytes = 4 << 30

	maxLineBytes = 64 << 10
	// maxGauges is over a month of recording.
	maxGauges = 3_000_000
)

// ErrTooLarge means that the input is past MaxRequests or MaxBytes.
var ErrTooLarge = errors.New("the trace is too large")

var (
	errEmpty           = errors.New("the trace holds no requests")
	errTooManyRequests = fmt.Errorf("%w: the limit is %d requests; read its start with --requests", ErrTooLarge, MaxRequests)
	errTooManyLines    = fmt.Errorf("%w: over %d lines hold no request", ErrTooLarge, MaxRequests)
	errTooManyBytes    = fmt.Errorf("%w: the limit is %d GiB of text; read its start with --requests", ErrTooLarge, MaxBytes>>30)
	errLongLine        = fmt.Errorf("longer than %d KiB: is this a text trace?", maxLineBytes>>10)
	// errEnough ends a read that has all the requests that were asked for.
	errEnough = errors.New("enough requests")
)

// Trace is a sequence of requests, each for one page.
type Trace struct {
	// Requests number the pages from 0 in order of first appearance, so that
	// no result depends on how a format spells them.
	Requests []uint32
	// Pages is the number of distinct pages.
	Pages int
	// Recorded is nil unless `cachebpf record` made the trace.
	Recorded *Recorded
}

// Options say how to read a trace.
type Options struct {
	// Column makes the input CSV. It names the column that holds the key, or
	// gives its position, from 1, in a file with no header.
	Column string
	// Requests stops the read after so many. Zero reads all.
	Requests int
}

// ReadFile is Read for an open file. It refuses an oversized one unread.
func ReadFile(f *os.File, opts Options) (*Trace, error) {
	if info, err := f.Stat(); err == nil && info.Size() > MaxBytes && opts.Requests == 0 {
		return nil, errTooManyBytes
	}
	return Read(f, opts)
}

// Read reads a trace, plain or compressed with gzip, zstd or xz.
func Read(r io.Reader, opts Options) (*Trace, error) {
	plain, err := Decompress(r)
	if err != nil {
		return nil, err
	}
	defer plain.Close()

	in, trace := bufio.NewReader(plain), &Trace{}
	switch {
	case isRecording(in):
		err = readRecording(in, newBuilder[uint64](trace, opts.Requests))
	case opts.Column != "":
		err = readCSV(newLineReader(in), opts.Column, newBuilder[string](trace, opts.Requests))
	default:
		err = readBlocks(newLineReader(in), newBuilder[uint64](trace, opts.Requests))
	}
	if err != nil && !errors.Is(err, errEnough) {
		return nil, err
	}
	if len(trace.Requests) == 0 && trace.Recorded == nil {
		return nil, errEmpty
	}
	return trace, nil
}

// builder numbers the keys of any format, and enforces the limits.
type builder[K comparable] struct {
	*Trace
	numbers map[K]uint32
	wanted  int
	skipped int
}

func newBuilder[K comparable](trace *Trace, wanted int) *builder[K] {
	return &builder[K]{Trace: trace, numbers: map[K]uint32{}, wanted: wanted}
}

// reserve fails if n more requests would pass the limit.
func (b *builder[K]) reserve(n uint64) error {
	if (b.wanted == 0 || b.wanted > MaxRequests) && n > uint64(MaxRequests-len(b.Requests)) {
		return errTooManyRequests
	}
	return nil
}

func (b *builder[K]) add(key K) error { return b.addPage(b.number(key)) }

func (b *builder[K]) number(key K) uint32 {
	page, seen := b.numbers[key]
	if !seen {
		page = uint32(b.Pages)
		b.numbers[key] = page
		b.Pages++
	}
	return page
}

func (b *builder[K]) addPage(page uint32) error {
	if err := b.reserve(1); err != nil {
		return err
	}
	b.Requests = append(b.Requests, page)
	if len(b.Requests) == b.wanted {
		return errEnough
	}
	return nil
}

// skip counts a line with no request, so that endless blank input ends too.
func (b *builder[K]) skip() error {
	if b.skipped++; b.skipped > MaxRequests {
		return errTooManyLines
	}
	return nil
}
