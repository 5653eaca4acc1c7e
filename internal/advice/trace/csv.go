package trace

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/cachebpf/cachebpf/internal/text"
	"github.com/cachebpf/cachebpf/internal/text/suggest"
)

const (
	delimiters = ",;\t|"
	// maxPreamble is how many lines, such as a title, may precede the header.
	maxPreamble = 20
)

// layout is what the top of a CSV file says about the rest.
type layout struct {
	delimiter rune
	key       int
	// header is nil if the key's column was given by position.
	header []string
	// preamble counts the lines before the first record.
	preamble int
}

// readCSV makes one request of each record. Keys are text: 7 and 007 differ.
func readCSV(in *bufio.Reader, column string, b *builder[string]) error {
	head, err := in.Peek(in.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	l, err := findLayout(head, column)
	if err != nil {
		return err
	}
	for range l.preamble {
		if _, err := readLine(in); err != nil {
			return err
		}
	}

	// Without a budget, one stray quote would make a record of the whole file.
	record := &budget{r: in, err: errLongLine}
	records := newCSVReader(record, l.delimiter)
	for line := l.preamble; ; {
		record.left = maxLineBytes
		cells, err := records.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return atLine(l.preamble+bad.StartLine, bad.Err)
		}
		if err != nil {
			return atLine(line+1, err)
		}
		line, _ = records.FieldPos(0)
		line += l.preamble
		if err := l.parse(trimCells(cells), b); err != nil {
			return atLine(line, err)
		}
	}
}

func (l *layout) parse(cells []string, b *builder[string]) error {
	switch {
	// Joined files repeat the header.
	case len(cells) == 0 || slices.Equal(cells, l.header):
		return b.skip()
	case l.key >= len(cells) || cells[l.key] == "":
		return fmt.Errorf("column %d, the key, is empty or missing in %.60q", l.key+1, strings.Join(cells, string(l.delimiter)))
	case l.header != nil && len(cells) > len(l.header):
		return fmt.Errorf("%d columns where the header has %d: quote cells that hold %q", len(cells), len(l.header), l.delimiter)
	}
	// The cell shares its memory with the whole record.
	return b.add(strings.Clone(cells[l.key]))
}

// findLayout looks for column among the names in the first lines, and failing
// that takes it for a position.
func findLayout(head []byte, column string) (*layout, error) {
	lines := bytes.SplitN(head, []byte("\n"), maxPreamble+2)
	lines = lines[:min(len(lines), maxPreamble+1)]
	column = strings.TrimSpace(column)
	position, err := strconv.Atoi(column)
	byPosition := err == nil

	var widest []string
	for i, line := range lines {
		cells, delimiter := splitLine(line)
		// Spreadsheets may announce their delimiter.
		if len(cells) == 0 || bytes.HasPrefix(line, []byte("sep=")) {
			continue
		}
		if byPosition {
			if position < 1 || position > len(cells) {
				return nil, atLine(i+1, fmt.Errorf("no column %d: they run from 1 to %d", position, len(cells)))
			}
			return &layout{delimiter: delimiter, key: position - 1, preamble: i}, nil
		}
		named := func(cell string) bool { return foldName(cell) == foldName(column) }
		if key := slices.IndexFunc(cells, named); key >= 0 {
			if slices.ContainsFunc(cells[key+1:], named) {
				return nil, atLine(i+1, fmt.Errorf("two columns are named %q: rename one", column))
			}
			return &layout{delimiter: delimiter, key: key, header: cells, preamble: i + 1}, nil
		}
		if len(cells) > len(widest) {
			widest = cells
		}
	}
	if widest == nil {
		return nil, errEmpty
	}
	for i, cell := range widest {
		widest[i] = text.Escape(fmt.Sprintf("%.40s", cell))
	}
	return nil, fmt.Errorf("%w (with no header, give the column's position)", suggest.Unknown("column", column, widest[:min(len(widest), 20)]))
}

// splitLine splits at the delimiter that gives the most cells.
func splitLine(line []byte) (cells []string, delimiter rune) {
	for _, d := range delimiters {
		split, err := newCSVReader(bytes.NewReader(line), d).Read()
		if err == nil && len(split) > len(cells) {
			cells, delimiter = split, d
		}
	}
	return trimCells(cells), delimiter
}

func newCSVReader(r io.Reader, delimiter rune) *csv.Reader {
	records := csv.NewReader(r)
	records.Comma = delimiter
	records.FieldsPerRecord = -1
	records.ReuseRecord = true
	records.TrimLeadingSpace = delimiter != '\t'
	return records
}

// trimCells drops the blanks around each cell, and empty cells at the end.
func trimCells(cells []string) []string {
	used := 0
	for i, cell := range cells {
		if cells[i] = strings.TrimSpace(cell); cells[i] != "" {
			used = i + 1
		}
	}
	return cells[:used]
}

var nameSeparators = strings.NewReplacer(" ", "", "\u00a0", "", "_", "", "-", "")

func foldName(name string) string {
	return nameSeparators.Replace(strings.ToLower(name))
}
