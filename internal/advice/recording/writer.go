package recording

import (
	"encoding/binary"
	"io"

	"github.com/klauspost/compress/zstd"
)

// Writer writes a recording as zstd frames, each of which has a checksum and can be the last.
type Writer struct {
	out            io.Writer
	encoder        *zstd.Encoder
	pending, frame []byte

	files   map[uint64]uint32
	indexes []uint32 // the last one of each file
	threads map[string]uint8
}

// NewWriter writes the header.
func NewWriter(out io.Writer, h Header) (*Writer, error) {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1))
	if err != nil {
		return nil, err
	}
	w := &Writer{out: out, encoder: encoder, pending: []byte(Magic), files: map[uint64]uint32{}, threads: map[string]uint8{"": 0}}
	w.numbers(version, h.Sample, h.PageBytes)
	w.text(h.Policy)
	return w, w.Flush()
}

func (w *Writer) numbers(values ...uint64) {
	for _, value := range values {
		w.pending = binary.AppendUvarint(w.pending, value)
	}
}

func (w *Writer) text(s string) {
	s = s[:min(len(s), maxTextBytes)]
	w.numbers(uint64(len(s)))
	w.pending = append(w.pending, s...)
}

// Thread returns the number of a thread's name. Those past MaxThreads have none.
func (w *Writer) Thread(name []byte) uint8 {
	number, known := w.threads[string(name)]
	if !known && len(w.threads) < MaxThreads {
		number = uint8(len(w.threads))
		w.threads[string(name)] = number
		w.numbers(uint64(kindThread))
		w.text(string(name))
	}
	return number
}

// Foreign marks the file of the next Page as one that the portable engine cannot act on, if it is new.
func (w *Writer) Foreign(file uint64) {
	if _, known := w.files[file]; !known {
		w.numbers(uint64(kindForeign))
	}
}

// Page adds an Insert, a Read, an Unmap or a Write. file is any number that tells it from the others.
func (w *Writer) Page(kind Kind, thread uint8, file uint64, index uint32) {
	number, known := w.files[file]
	if !known {
		number = uint32(len(w.indexes))
		w.files[file], w.indexes = number, append(w.indexes, 0)
	}
	w.numbers(uint64(kind), uint64(thread), uint64(number))
	w.pending = binary.AppendVarint(w.pending, int64(index)-int64(w.indexes[number]))
	w.indexes[number] = index
}

// Unlink ends a file, if the recording has it.
func (w *Writer) Unlink(file uint64) {
	if number, known := w.files[file]; known {
		delete(w.files, file)
		w.numbers(uint64(Unlink), uint64(number))
	}
}

// Measure adds a gauge.
func (w *Writer) Measure(g Gauge) {
	w.numbers(uint64(Measure), uint64(g.Elapsed.Milliseconds()), g.Limit, g.Used, g.Cached, g.Mapped, g.Lost)
}

// Flush writes all that was added.
func (w *Writer) Flush() error {
	w.frame, w.pending = w.encoder.EncodeAll(w.pending, w.frame[:0]), w.pending[:0]
	_, err := w.out.Write(w.frame)
	return err
}

// Close marks the recording as whole.
func (w *Writer) Close() error {
	w.numbers(uint64(kindEnd))
	return w.Flush()
}
