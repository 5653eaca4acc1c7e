package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/cachebpf/cachebpf/internal/text"
)

// newLineReader returns r as UTF-8 whose lines end in LF, up to MaxBytes.
func newLineReader(r io.Reader) *bufio.Reader {
	limited := &budget{r: r, left: MaxBytes, err: errTooManyBytes}
	return bufio.NewReaderSize(text.NewReader(limited), maxLineBytes)
}

// budget is an io.LimitedReader that fails at its limit instead of ending.
type budget struct {
	r    io.Reader
	left int64
	err  error
}

func (b *budget) Read(p []byte) (int, error) {
	if b.left < 0 {
		return 0, b.err
	}
	n, err := b.r.Read(p)
	b.left -= int64(n)
	return n, err
}

// readLine returns the next line, valid until the next read, or io.EOF.
func readLine(in *bufio.Reader) ([]byte, error) {
	line, err := in.ReadSlice('\n')
	switch {
	case errors.Is(err, bufio.ErrBufferFull):
		return nil, errLongLine
	case errors.Is(err, io.EOF) && len(line) > 0:
		return line, nil
	}
	return line, err
}

func atLine(line int, err error) error {
	return fmt.Errorf("line %d: %w", line, err)
}
