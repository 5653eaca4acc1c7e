// Package text reads files as people save them, and makes untrusted text safe
// to show.
package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/docker/go-units"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ErrTooLarge means that the input is past the caller's limit.
var ErrTooLarge = errors.New("larger than the limit")

// ErrZeroBytes means that the input is not text in an encoding that can be told.
var ErrZeroBytes = errors.New("it has zero bytes, as UTF-16 without a byte-order mark does; save it as UTF-8 text")

// headBytes is how far in a zero byte speaks of the encoding. A later one is the parser's to report, at its line.
const headBytes = 1024

// NewReader returns r as UTF-8 without a byte-order mark, with CRLF and CR turned into LF. UTF-16 needs its mark.
func NewReader(r io.Reader) io.Reader {
	return &cleaner{decoded: transform.NewReader(r, unicode.BOMOverride(transform.Nop)), headLeft: headBytes}
}

// cleaner converts line ends, and refuses what is not text.
type cleaner struct {
	decoded  io.Reader
	headLeft int
	afterCR  bool
}

func (c *cleaner) Read(p []byte) (int, error) {
	n, err := c.decoded.Read(p)
	head := p[:min(n, c.headLeft)]
	if bytes.IndexByte(head, 0) >= 0 {
		return 0, ErrZeroBytes
	}
	c.headLeft -= len(head)
	if !c.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	out := p[:0]
	for _, b := range p[:n] {
		if b == '\r' {
			out = append(out, '\n')
		} else if b != '\n' || !c.afterCR {
			out = append(out, b)
		}
		c.afterCR = b == '\r'
	}
	return len(out), err
}

// Decode returns data as NewReader does.
func Decode(data []byte) ([]byte, error) { return io.ReadAll(NewReader(bytes.NewReader(data))) }

// ReadAll reads r to its end, but gives up as soon as it is past limit bytes.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%w of %s", ErrTooLarge, units.BytesSize(float64(limit)))
	}
	return data, nil
}

// ReadRaw reads a file of at most limit bytes, as it was saved.
func ReadRaw(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := ReadAll(f, limit)
	if errors.Is(err, ErrTooLarge) {
		return nil, fmt.Errorf("%s is %w", path, err)
	}
	return data, err
}

// ReadFile reads and decodes a file of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	data, err := ReadRaw(path, limit)
	if err != nil {
		return nil, err
	}
	if data, err = Decode(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}
