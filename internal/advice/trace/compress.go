package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// maxZstdWindow is what `zstd --long` uses and `zstd -d` accepts by default.
const maxZstdWindow = 128 << 20

var compressions = []struct {
	name, magic string
	open        func(io.Reader) (io.ReadCloser, error)
}{
	{"gzip", "\x1f\x8b", func(r io.Reader) (io.ReadCloser, error) { return gzip.NewReader(r) }},
	{"zstd", "\x28\xb5\x2f\xfd", openZstd},
	{"zstd", "\x50\x2a\x4d\x18", openZstd}, // pzstd starts with a skippable frame
	{"xz", "\xfd7zXZ\x00", openXz},
}

func openZstd(r io.Reader) (io.ReadCloser, error) {
	d, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	if err != nil {
		return nil, err
	}
	return d.IOReadCloser(), nil
}

func openXz(r io.Reader) (io.ReadCloser, error) {
	source := &xzSource{r: r}
	d, err := xz.NewReader(source)
	return io.NopCloser(io.MultiReader(d, xzFooterCheck{source})), err
}

// xzSource keeps the last two bytes before any padding. The library takes a cut
// between two blocks for the end, so the footer's magic has to be checked here.
type xzSource struct {
	r    io.Reader
	last [2]byte
}

func (s *xzSource) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	data := bytes.TrimRight(p[:n], "\x00")
	for _, c := range data[max(0, len(data)-2):] {
		s.last = [2]byte{s.last[1], c}
	}
	return n, err
}

type xzFooterCheck struct{ source *xzSource }

func (c xzFooterCheck) Read([]byte) (int, error) {
	if string(c.source.last[:]) != "YZ" {
		return 0, io.ErrUnexpectedEOF
	}
	return 0, io.EOF
}

// Decompress goes by content, not by name: standard input has none.
func Decompress(r io.Reader) (io.ReadCloser, error) {
	in := bufio.NewReader(r)
	head, err := in.Peek(8)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for _, c := range compressions {
		if bytes.HasPrefix(head, []byte(c.magic)) {
			plain, err := c.open(in)
			if err != nil {
				return nil, damaged(c.name, err)
			}
			return decompressor{plain, c.name}, nil
		}
	}
	if bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("BZh")) {
		return nil, errors.New("zip, xlsx and bzip2 files are not read: give plain text, gzip, zstd or xz")
	}
	return io.NopCloser(in), nil
}

// decompressor names the format in its errors.
type decompressor struct {
	io.ReadCloser
	name string
}

func (d decompressor) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = damaged(d.name, err)
	}
	return n, err
}

func damaged(name string, err error) error {
	return fmt.Errorf("the %s data is damaged or cut short: %w", name, err)
}
