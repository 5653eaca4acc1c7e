package config

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/cachebpf/cachebpf/internal/text/suggest"
)

// DecodeTOML fills the struct that into points at. Its error is one line, and
// gives the number of the line at fault. An unknown key is an error.
func DecodeTOML(data []byte, into any) error {
	err := toml.NewDecoder(bytes.NewReader(data)).DisallowUnknownFields().Decode(into)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := unknown.Errors[0]
		line, _ := first.Position()
		valid := keysOf(reflect.TypeOf(into).Elem())
		return fmt.Errorf("line %d: %w", line, suggest.Unknown("key", strings.Join(first.Key(), "."), valid))
	}
	if malformed, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, column := malformed.Position()
		// The decoder would name only the character's first byte, or none.
		if char := characterAt(data, line, column); char > unicode.MaxASCII {
			return fmt.Errorf("line %d: TOML takes %s only inside quotes; type it again in plain ASCII", line, describe(char))
		}
		return fmt.Errorf("line %d: %s", line, strings.TrimPrefix(malformed.Error(), "toml: "))
	}
	return err
}

// characterAt takes a line and a byte in it, both from 1.
func characterAt(data []byte, line, column int) rune {
	lines := bytes.Split(data, []byte("\n"))
	if line < 1 || line > len(lines) || column < 1 || column > len(lines[line-1]) {
		return 0
	}
	char, size := utf8.DecodeRune(lines[line-1][column-1:])
	if size < 2 {
		return 0
	}
	return char
}

func describe(char rune) string {
	if unicode.IsSpace(char) || !unicode.IsPrint(char) {
		return fmt.Sprintf("a no-break space or other unseen character (%U)", char)
	}
	return fmt.Sprintf("%#U", char)
}

// keysOf lists the dotted keys that a struct takes.
func keysOf(table reflect.Type) []string {
	var keys []string
	for field := range table.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		if field.Type.Kind() != reflect.Struct || reflect.PointerTo(field.Type).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) {
			keys = append(keys, name)
			continue
		}
		for _, key := range keysOf(field.Type) {
			keys = append(keys, name+"."+key)
		}
	}
	return keys
}

// LineOf returns the line that sets a dotted key, or the inline table around it.
func LineOf(data []byte, key string) int {
	var parser unstable.Parser
	parser.Reset(data)
	table := ""
	for parser.NextExpression() {
		expression := parser.Expression()
		name, line := "", 0
		for parts := expression.Key(); parts.Next(); {
			name += strings.ToLower(string(parts.Node().Data)) + "."
			line = parser.Shape(parts.Node().Raw).Start.Line
		}
		full := table + name
		if expression.Kind != unstable.KeyValue {
			table, full = name, name
		} else if strings.HasPrefix(key+".", full) {
			return line
		}
		if strings.HasPrefix(full, key+".") { // A table, where a value belongs.
			return line
		}
	}
	return 0
}
