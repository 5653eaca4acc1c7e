package bpf

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

// tablePages is the cache size for which CACHEBPF_TABLE declares its entries.
const tablePages = 1024

// Spec returns the policy's object for one target, ready to load: linked to the
// engine's code, with its parameters set, and its tables sized for a cache of up to the given pages.
func (p *Policy) Spec(target Target, params map[string]string, pages uint64) (*ebpf.CollectionSpec, error) {
	constants, err := p.constants(params)
	if err != nil {
		return nil, err
	}
	spec, err := p.linked(target, constants)
	if err != nil {
		return nil, fmt.Errorf("policy %s: %w", p.Name, err)
	}

	for name, table := range spec.Maps {
		if length := name + "_entries"; spec.Variables[length] != nil {
			entries := (max(pages, tablePages)*uint64(table.MaxEntries) + tablePages - 1) / tablePages
			table.MaxEntries = uint32(min(entries, math.MaxInt32))
			constants[length] = table.MaxEntries
		}
	}
	for name, value := range constants {
		if err := setConstant(spec, name, value); err != nil {
			return nil, fmt.Errorf("policy %s: set %s: %w; rebuild it with `cachebpf build`", p.Name, name, err)
		}
	}
	// The loader would map each variable's section, and keep that map alive until a garbage collection.
	spec.Variables = nil
	return spec, nil
}

// linked adds the driver's own constants to those given.
func (p *Policy) linked(target Target, constants map[string]any) (*ebpf.CollectionSpec, error) {
	object, err := p.object(target)
	if err != nil {
		return nil, err
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil || p.abi == selfContainedABI {
		return spec, err
	}
	code := driver.Portable
	if target == Kernel {
		code = driver.Kernel
	}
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
