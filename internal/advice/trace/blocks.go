package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
)

// The two block formats, told apart by their number of fields.
const (
	lirsFields = 1 // block
	arcFields  = 4 // first-block count ignored sequence
)

// readBlocks reads either block format. The first request settles which.
func readBlocks(in *bufio.Reader, b *builder[uint64]) error {
	r := blockReader{builder: b}
	for number := 1; ; number++ {
		line, err := readLine(in)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = r.parse(bytes.TrimSpace(line))
		}
		if err != nil {
			return atLine(number, err)
		}
	}
}

type blockReader struct {
	*builder[uint64]
	format int
}

func (r *blockReader) parse(line []byte) error {
	// The LIRS traces mark phases with a star.
	if len(line) == 0 || line[0] == '#' || string(line) == "*" {
		return r.skip()
	}
	var fields [arcFields]uint64
	n := 0
	for field := range bytes.FieldsSeq(line) {
		if n == len(fields) {
			return r.badLine(line)
		}
		value, err := strconv.ParseUint(string(field), 10, 64)
		if err != nil {
			return r.badLine(line)
		}
		fields[n] = value
		n++
	}
	if r.format == 0 && (n == lirsFields || n == arcFields) {
		r.format = n
	}
	if n != r.format {
		return r.badLine(line)
	}
	if n == lirsFields {
		return r.add(fields[0])
	}
	return r.addRun(fields[0], fields[1])
}

func (r *blockReader) addRun(first, count uint64) error {
	if count == 0 {
		return r.skip()
	}
	if err := r.reserve(count); err != nil {
		return err
	}
	if count-1 > math.MaxUint64-first {
		return fmt.Errorf("%d blocks from block %d do not fit in 64 bits", count, first)
	}
	for i := range count {
		if err := r.add(first + i); err != nil {
			return err
		}
	}
	return nil
}

func (r *blockReader) badLine(line []byte) error {
	switch r.format {
	case lirsFields:
		return fmt.Errorf("want one block number, as on the lines before, got %.60q", line)
	case arcFields:
		return fmt.Errorf("want four numbers (first-block count ignored sequence), as on the lines before, got %.60q", line)
	}
	return fmt.Errorf("want one block number or four numbers (first-block count ignored sequence), got %.60q; for CSV, name the key's column with --column", line)
}
