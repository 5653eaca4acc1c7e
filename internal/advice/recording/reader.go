package recording

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"time"
)

// ErrCut means that the recording ends early, as when its writer was killed. All before it is sound.
var ErrCut = errors.New("the recording was cut short")

var errDamaged = errors.New("the recording is damaged; record again")

// Reader reads a recording that is already decompressed.
type Reader struct {
	Header
	// Threads are the names so far. The first stands for any other.
	Threads []string

	in  *bufio.Reader
	err error
	// The last page of each file, and whether the file is foreign
	indexes []uint32
	foreign []bool
}

// NewReader reads the header.
func NewReader(in *bufio.Reader) (*Reader, error) {
	r := &Reader{in: in, Threads: []string{""}}
	if magic, _ := in.Peek(len(Magic)); string(magic) != Magic {
		return nil, errors.New("this is not a recording")
	}
	_, r.err = in.Discard(len(Magic))
	if got := r.number(math.MaxUint64); r.err == nil && (got < 1 || got > version) {
		return nil, fmt.Errorf("the recording has format %d, and this cachebpf reads %d; upgrade it", got, version)
	}
	r.Sample, r.PageBytes, r.Policy = r.number(MaxSample), r.number(1<<20), r.text()
	if r.err == nil && (r.Sample == 0 || r.PageBytes == 0) {
		r.err = errDamaged
	}
	return r, r.err
}

func (r *Reader) fail(err error) {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = ErrCut
	}
	r.err = err
}

// number gives 0 from the first error on.
func (r *Reader) number(most uint64) uint64 {
	if r.err != nil {
		return 0
	}
	value, err := binary.ReadUvarint(r.in)
	if err == nil && value > most {
		err = errDamaged
	}
	if err != nil {
		r.fail(err)
		return 0
	}
	return value
}

func (r *Reader) text() string {
	text := make([]byte, r.number(maxTextBytes))
	if _, err := io.ReadFull(r.in, text); err != nil {
		r.fail(err)
	}
	return string(text)
}

// Next returns io.EOF at the end of a whole recording, and ErrCut at that of another.
func (r *Reader) Next() (Event, error) {
	e := r.nextKind()
	switch e.Kind {
	case kindEnd:
		// Reading on has the last frame's checksum checked.
		if _, r.err = r.in.ReadByte(); r.err == nil {
			r.err = errors.New("there is more after the recording's end; give one recording at a time")
		} else if errors.Is(r.err, io.ErrUnexpectedEOF) {
			r.err = ErrCut
		}
	case Measure:
		const most = 1 << 60
		elapsed := time.Duration(r.number(math.MaxInt64/uint64(time.Millisecond))) * time.Millisecond
		e.Gauge = &Gauge{elapsed, r.number(most), r.number(most), r.number(most), r.number(most), r.number(most)}
	case Unlink:
		if e.File = uint32(r.number(math.MaxUint32)); r.err == nil && int(e.File) >= len(r.indexes) {
			r.err = errDamaged
		}
	default:
		r.page(&e)
	}
	return e, r.err
}

// nextKind takes the entries that only describe the next event, and that event's kind.
func (r *Reader) nextKind() (e Event) {
	for {
		switch e.Kind = Kind(r.number(uint64(kindForeign))); e.Kind {
		case kindThread:
			if r.Threads = append(r.Threads, r.text()); len(r.Threads) > MaxThreads {
				r.err = errDamaged
			}
		case kindForeign:
			if e.Foreign {
				r.err = errDamaged
			}
			e.Foreign = true
		default:
			return e
		}
	}
}

func (r *Reader) page(e *Event) {
	e.Thread, e.File = uint8(r.number(uint64(len(r.Threads)-1))), uint32(r.number(uint64(len(r.indexes))))
	zigzag := r.number(math.MaxUint64)
	if int(e.File) == len(r.indexes) {
		r.indexes, r.foreign = append(r.indexes, 0), append(r.foreign, e.Foreign)
	}
	r.indexes[e.File] += uint32(zigzag>>1 ^ -(zigzag & 1))
	e.Index, e.Foreign = r.indexes[e.File], r.foreign[e.File]
}
