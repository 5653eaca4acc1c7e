package install

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"unicode/utf8"
)

// object is a JSON object that keeps its members' order and spelling, so that
// an edit shows as no more than itself.
type object []member

type member struct {
	key   string
	value json.RawMessage
}

// parseObject reads an object. Blank input and null are an empty one, as they
// are to Docker.
func parseObject(data []byte) (object, error) {
	if trimmed := bytes.TrimSpace(data); len(trimmed) == 0 || string(trimmed) == "null" {
		return nil, nil
	}
	for i, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("line %d is not UTF-8: save the file as UTF-8", i+1)
		}
	}
	if err := json.Unmarshal(data, new(map[string]json.RawMessage)); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(data[:syntax.Offset-1], []byte("\n")), err)
		}
		return nil, errors.New("not a JSON object")
	}
	// The data is a valid object, so this second pass, for the members' order, cannot fail.
	dec := json.NewDecoder(bytes.NewReader(data))
	_, _ = dec.Token() // The opening brace
	var o object
	seen := map[string]bool{}
	for dec.More() {
		key, _ := dec.Token()
		m := member{key: key.(string)}
		if seen[m.key] {
			return nil, fmt.Errorf("%q appears twice", m.key)
		}
		seen[m.key] = true
		_ = dec.Decode(&m.value)
		o = append(o, m)
	}
	return o, nil
}

func (o object) index(key string) int {
	return slices.IndexFunc(o, func(m member) bool { return m.key == key })
}

// get returns nil for a missing key.
func (o object) get(key string) json.RawMessage {
	if i := o.index(key); i >= 0 {
		return o[i].value
	}
	return nil
}

// with returns a copy in which key has value, or is missing if value is nil.
func (o object) with(key string, value json.RawMessage) object {
	o = slices.Clone(o)
	switch i := o.index(key); {
	case i >= 0 && value == nil:
		return slices.Delete(o, i, i+1)
	case i >= 0:
		o[i].value = value
	case value != nil:
		return append(o, member{key, value})
	}
	return o
}

func (o object) raw() json.RawMessage {
	members := make([][]byte, len(o))
	for i, m := range o {
		members[i] = slices.Concat(toJSON(m.key), []byte(":"), m.value)
	}
	return slices.Concat([]byte("{"), bytes.Join(members, []byte(",")), []byte("}"))
}

var firstIndent = regexp.MustCompile(`\n([ \t]+)"`)

// format lays the object out with the indentation of the file like.
func (o object) format(like []byte) []byte {
	indent := "  "
	if match := firstIndent.FindSubmatch(like); match != nil {
		indent = string(match[1])
	}
	var out bytes.Buffer
	_ = json.Indent(&out, o.raw(), "", indent) // Every member was parsed or marshalled.
	return append(out.Bytes(), '\n')
}

// equal compares meanings, not order or spacing.
func (o object) equal(other object) bool {
	decode := func(o object) (value any) {
		dec := json.NewDecoder(bytes.NewReader(o.raw()))
		dec.UseNumber()
		_ = dec.Decode(&value) // As in format.
		return value
	}
	return reflect.DeepEqual(decode(o), decode(other))
}

// toJSON marshals a value of this package's own types, which cannot fail.
func toJSON(value any) json.RawMessage {
	data, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return data
}
