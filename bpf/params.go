package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/cachebpf/cachebpf/internal/text/suggest"
)

// The types of parameters.
const (
	ParamInt     = "int"
	ParamThreads = "threads"
)

// ErrUnknownParam marks a value for a parameter that the policy does not declare.
var ErrUnknownParam = errors.New("unknown parameter")

// Param is a parameter that a policy declares. Min and Max bound a ParamInt.
type Param struct {
	Name    string
	Type    string
	Default string
	Help    string
	Min     int64
	Max     int64
}

// paramRecord is struct __cachebpf_param.
type paramRecord struct {
	Min, Max, DefaultInt int64
	Type                 [8]byte
	Name                 [32]byte
	DefaultText          [64]byte
	Help                 [192]byte
}

func parseParams(data []byte) ([]Param, error) {
	records := make([]paramRecord, len(data)/binary.Size(paramRecord{}))
	if _, err := binary.Decode(data, binary.LittleEndian, records); err != nil {
		return nil, fmt.Errorf("parameters: %w", err)
	}
	var params []Param
	for _, r := range records {
		param := Param{
			Name: cString(r.Name[:]), Type: cString(r.Type[:]), Default: cString(r.DefaultText[:]),
			Help: cString(r.Help[:]), Min: r.Min, Max: r.Max,
		}
		if param.Type == ParamInt {
			param.Default = strconv.FormatInt(r.DefaultInt, 10)
		}
		if _, err := param.constants(param.Default); err != nil {
			return nil, fmt.Errorf("bad default: %w", err)
		}
		params = append(params, param)
	}
	return params, nil
}

func cString(field []byte) string {
	text, _, _ := bytes.Cut(field, []byte{0})
	return string(text)
}

// ParamName returns the same text for all spellings of a parameter's name. Letter case does
// not matter, and - stands for _, which Kubernetes forbids in a key that has a scope.
func ParamName(spelling string) string {
	return strings.ToLower(strings.ReplaceAll(strings.TrimSpace(spelling), "-", "_"))
}

// CheckParams reports the first value that the policy would not accept.
func (p *Policy) CheckParams(values map[string]string) error {
	_, err := p.constants(values)
	return err
}

// constants returns the values of the object's constants, by their names in C.
func (p *Policy) constants(values map[string]string) (map[string]any, error) {
	given := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		param, err := p.param(name)
		if err != nil {
			return nil, err
		}
		if other, twice := given[param.Name]; twice && strings.TrimSpace(other) != strings.TrimSpace(values[name]) {
			return nil, fmt.Errorf("policy %s: parameter %s is given twice, as %.64q and %.64q; remove one", p.Name, param.Name, other, values[name])
		}
		given[param.Name] = values[name]
	}

	all := map[string]any{}
	for _, param := range p.Params {
		value, ok := given[param.Name]
		if !ok {
			value = param.Default
		}
		constants, err := param.constants(value)
		if err != nil {
			return nil, fmt.Errorf("policy %s: %w", p.Name, err)
		}
		maps.Copy(all, constants)
	}
	return all, nil
}

func (p *Policy) param(name string) (Param, error) {
	var names []string
	for _, param := range p.Params {
		if ParamName(param.Name) == ParamName(name) {
			return param, nil
		}
		names = append(names, param.Name)
	}
	return Param{}, fmt.Errorf("policy %s: %w", p.Name, suggest.Wrap(ErrUnknownParam, name, names))
}

func (p Param) constants(value string) (map[string]any, error) {
	switch p.Type {
	case ParamInt:
		number, err := strconv.ParseInt(strings.TrimSpace(value), 10, 64)
		if err != nil || number < p.Min || number > p.Max {
			return nil, fmt.Errorf("parameter %s is %.64q: use a whole number from %d to %d", p.Name, value, p.Min, p.Max)
		}
		return map[string]any{p.Name: number}, nil
	case ParamThreads:
		patterns, count, err := parseThreadPatterns(value)
		if err != nil {
			return nil, fmt.Errorf("parameter %s: %w", p.Name, err)
		}
		return map[string]any{
			"__cachebpf_has_threads": true,
			"__cachebpf_nr_patterns": count,
			"__cachebpf_patterns":    patterns,
		}, nil
	}
	return nil, fmt.Errorf("parameter %q has the unknown type %q", p.Name, p.Type)
}
