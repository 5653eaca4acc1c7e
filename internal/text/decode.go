// Package text reads files as people save them, and makes untrusted text safe
// to show.
package text

import (
	"bufio"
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

// NewReader returns r as UTF-8 without a byte-order mark. It recognises UTF-16
// by its mark, or by the zero bytes of two leading ASCII characters. Other
// bytes, line ends included, pass unchanged.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(4) // An error comes again with the first Read.
	var unmarked transform.Transformer = transform.Nop
	if len(head) == 4 {
		switch [4]bool{head[0] == 0, head[1] == 0, head[2] == 0, head[3] == 0} {
		case [4]bool{false, true, false, true}:
			unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
		case [4]bool{true, false, true, false}:
			unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
		}
	}
	return transform.NewReader(buffered, unicode.BOMOverride(unmarked))
}

// Decode returns data as NewReader does, with CRLF and CR turned into LF.
func Decode(data []byte) ([]byte, error) {
	decoded, err := io.ReadAll(NewReader(bytes.NewReader(data)))
	if err != nil {
		return nil, err
	}
	decoded = bytes.ReplaceAll(decoded, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(decoded, []byte("\r"), []byte("\n")), nil
}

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

// ReadFile reads and decodes a file of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := ReadAll(f, limit)
	if errors.Is(err, ErrTooLarge) {
		return nil, fmt.Errorf("%s is %w", path, err)
	}
	if err != nil {
		return nil, err
	}
	return Decode(data)
}
