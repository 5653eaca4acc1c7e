package install

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"
)

// object is the text of a JSON object. An edit keeps the other members' order and spelling, so that it shows as no more than itself.
type object string

// parseObject reads an object. Blank input and null are an empty one, as they
// are to Docker.
func parseObject(data []byte) (object, error) {
	if trimmed := bytes.TrimSpace(data); len(trimmed) == 0 || string(trimmed) == "null" {
		return "{}", nil
	}
	for i, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) {
			return "", fmt.Errorf("line %d is not UTF-8: save the file as UTF-8", i+1)
		}
	}
	if err := json.Unmarshal(data, new(map[string]json.RawMessage)); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return "", fmt.Errorf("line %d: %w", 1+bytes.Count(data[:syntax.Offset-1], []byte("\n")), err)
		}
		return "", errors.New("not a JSON object")
	}
	keys := object(data).keys()
	slices.Sort(keys)
	for i := 1; i < len(keys); i++ {
		if keys[i] == keys[i-1] {
			return "", fmt.Errorf("%q appears twice", keys[i])
		}
	}
	return object(bytes.TrimSpace(data)), nil
}

func (o object) keys() (keys []string) {
	for key := range gjson.Parse(string(o)).ForEach {
		keys = append(keys, key.Str)
	}
	return keys
}

func (o object) get(key string) gjson.Result { return gjson.Get(string(o), gjson.Escape(key)) }

// with returns a copy in which key has a value in JSON, or is missing if that is empty.
func (o object) with(key, value string) object {
	edited, _ := sjson.Delete(string(o), key) // It fails only for a key with signs in it.
	if value != "" {
		edited, _ = sjson.SetRaw(string(o), key, value)
	}
	return object(edited)
}

var firstIndent = regexp.MustCompile(`\n([ \t]+)"`)

// format lays the object out with the indentation of the file like.
func (o object) format(like []byte) []byte {
	indent := "  "
	if match := firstIndent.FindSubmatch(like); match != nil {
		indent = string(match[1])
	}
	var out bytes.Buffer
	_ = json.Indent(&out, []byte(o), "", indent) // Every member was parsed or marshalled.
	return append(out.Bytes(), '\n')
}

// equal compares meanings, not order or spacing.
func (o object) equal(other object) bool {
	const sorted = `@pretty:{"sortKeys":true}`
	return gjson.Get(string(o), sorted).Raw == gjson.Get(string(other), sorted).Raw
}

// toJSON marshals a value of this package's own types, which cannot fail.
func toJSON(value any) string {
	data, _ := json.Marshal(value)
	return string(data)
}
