package bpf

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

const (
	// tablePages is the cache size for which CACHEBPF_TABLE declares its entries.
	tablePages = 1024
	// lengthSuffix turns a table's name into that of the constant with its length.
	lengthSuffix = "_entries"
)

// Spec returns the policy's object for one target, ready to load: linked to the
// engine's code, with its parameters set, and its tables sized for a cache of up to the given pages.
func (p *Policy) Spec(target Target, params map[string]string, pages uint64) (*ebpf.CollectionSpec, error) {
	linked, err := p.Link(target, params)
	if err != nil {
		return nil, err
	}
	return linked.Spec(pages)
}

// Controls are the cache controls, as the engine's code takes them. The zero value has none.
type Controls = driver.Controls

// Linked is a policy with an engine's code, whose tables are still to be sized.
type Linked struct {
	name      string
	spec      *ebpf.CollectionSpec
	constants map[string]any
	tables    map[string]*ebpf.MapSpec
	hasRules  bool
}

// Link is the first half of Spec, for a caller that needs to know the tables before it sizes them.
func (p *Policy) Link(target Target, params map[string]string) (*Linked, error) {
	constants, err := p.constants(params)
	if err != nil {
		return nil, err
	}
	spec, err := p.linked(target, constants)
	if err != nil {
		return nil, fmt.Errorf("policy %s: %w", p.Name, err)
	}
	tables := maps.Clone(spec.Maps)
	maps.DeleteFunc(tables, func(name string, _ *ebpf.MapSpec) bool { return spec.Variables[name+lengthSuffix] == nil })
	return &Linked{name: p.Name, spec: spec, constants: constants, tables: tables}, nil
}

// Tables names the maps whose size depends on the cache's.
func (l *Linked) Tables() []string { return slices.Sorted(maps.Keys(l.tables)) }

// BytesPerPage is what the tables take for each page of cache, rounded up.
func (l *Linked) BytesPerPage() uint64 {
	var bytes uint64
	for _, table := range l.tables {
		bytes += uint64(table.MaxEntries) * uint64((table.ValueSize+7)&^7)
	}
	return (bytes + tablePages - 1) / tablePages
}

// Calls reports whether any of the programs calls a function of the kernel's.
func (l *Linked) Calls(function string) bool {
	for _, program := range l.spec.Programs {
		if slices.ContainsFunc(program.Instructions, func(i asm.Instruction) bool { return i.Reference() == function }) {
			return true
		}
	}
	return false
}

// Omit gives a table that will not be used a single entry.
func (l *Linked) Omit(name string) {
	if table := l.tables[name]; table != nil {
		table.MaxEntries, l.constants[name+lengthSuffix] = 1, uint32(1)
		delete(l.tables, name)
	}
}

// Enforce has the engine's code apply a container's cache controls.
func (l *Linked) Enforce(controls Controls) {
	if controls != (driver.Controls{}) {
		l.constants[driver.ControlsConstant], l.hasRules = controls, controls.Keeps || controls.Drops
	}
}

// Spec is the second half of Policy.Spec. It uses the Linked up.
func (l *Linked) Spec(pages uint64) (*ebpf.CollectionSpec, error) {
	for name, table := range l.tables {
		entries := (max(pages, tablePages)*uint64(table.MaxEntries) + tablePages - 1) / tablePages
		table.MaxEntries = uint32(min(entries, math.MaxInt32))
		l.constants[name+lengthSuffix] = table.MaxEntries
	}
	for name, value := range l.constants {
		if err := setConstant(l.spec, name, value); err != nil {
			return nil, fmt.Errorf("policy %s: set %s: %w; rebuild it with `cachebpf build`", l.name, name, err)
		}
	}
	if !l.hasRules {
		driver.OmitRuleMaps(l.spec)
	}
	// The loader would map each variable's section, and keep that map alive until a garbage collection.
	l.spec.Variables = nil
	return l.spec, nil
}

// linked adds the driver's own constants to those given.
func (p *Policy) linked(target Target, constants map[string]any) (*ebpf.CollectionSpec, error) {
	object, err := p.object(target)
	if err != nil {
		return nil, err
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	code := map[Target]driver.Driver{Kernel: driver.Kernel, Portable: driver.Portable, Miniature: driver.Miniature}[target]
	spec, own, err := code.Link(spec, p.callbacks)
	maps.Copy(constants, own)
	return spec, err
}

// setConstant writes to the constant's section, since Spec drops the variables.
func setConstant(spec *ebpf.CollectionSpec, name string, value any) error {
	variable := spec.Variables[name]
	if variable == nil {
		return errors.New("its object has no such constant")
	}
	if err := variable.Set(value); err != nil {
		return err
	}
	var data []byte
	if section := spec.Maps[variable.SectionName]; section != nil && len(section.Contents) == 1 {
		data, _ = section.Contents[0].Value.([]byte)
	}
	if int(variable.Offset)+len(variable.Value) > len(data) {
		return errors.New("it lies outside its section")
	}
	copy(data[variable.Offset:], variable.Value)
	return nil
}
