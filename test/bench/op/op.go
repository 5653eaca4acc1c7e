// Package op is what the benchmark and the program in its containers say to each other.
package op

import (
	"encoding/binary"
	"io"
)

// Kind is what an Op does.
type Kind uint8

// The kinds. A program does those that fit its data.
const (
	// Mark ends a phase. The program answers with a Phase, once all before it is done.
	Mark Kind = iota
	Get
	// GetNew is a Get that may overtake another thread's insert of its record.
	GetNew
	Put
	// Update reads a record, and then writes it.
	Update
	// Range reads Size records in order.
	Range
	// Scan is a Range on one of the scan threads, which no other operation waits for.
	Scan
	// Run runs the program's command once.
	Run
)

// Op is one operation on a record of a store, or on a page of a file.
type Op struct {
	Kind   Kind
	Record uint32
	// Size is a value's bytes, or a number of records.
	Size uint32
}

// Bytes is the length of an encoded Op.
const Bytes = 9

// Append encodes the operation.
func (o Op) Append(to []byte) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(append(to, byte(o.Kind)), o.Record), o.Size)
}

// Read decodes the next operation.
func Read(r io.Reader, buffer *[Bytes]byte) (Op, error) {
	_, err := io.ReadFull(r, buffer[:])
	return Op{Kind(buffer[0]), binary.LittleEndian.Uint32(buffer[1:]), binary.LittleEndian.Uint32(buffer[5:])}, err
}

// Phase is how the operations between two marks went.
type Phase struct {
	// Ops and Seconds leave out the scans.
	Ops     int     `json:"ops"`
	Seconds float64 `json:"seconds"`
	// P99 is of the reads, in seconds.
	P99            float64 `json:"p99,omitempty"`
	ScansPerSecond float64 `json:"scans_per_second,omitempty"`
}

// Place spreads the records over the key space, as YCSB does. No two share a place.
func Place(record uint32) uint64 {
	x := (uint64(record) + 1) * 0x9e3779b97f4a7c15
	return (x ^ x>>29) * 0xbf58476d1ce4e5b9
}
