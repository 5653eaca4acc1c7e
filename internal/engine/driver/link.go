package driver

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// exportSection holds the functions that one side of the link calls in the other.
const exportSection = "cachebpf.exports"

// link adds the policy's maps, variables and functions to driver, and returns it.
func link(driver, policy *ebpf.CollectionSpec) (*ebpf.CollectionSpec, error) {
	functions, own := functionsOf(driver), functionsOf(policy)
	for name, function := range own {
		own[name] = guardLoops(function, driver.Variables[portableVarCachebpfZero])
	}
	if err := cmp.Or(merge(functions, own), merge(driver.Maps, policy.Maps), merge(driver.Variables, policy.Variables)); err != nil {
		return nil, err
	}
	maps.DeleteFunc(driver.Programs, func(_ string, p *ebpf.ProgramSpec) bool { return p.SectionName == exportSection })
	for name, program := range driver.Programs {
		var err error
		if program.Instructions, err = withCallees(name, functions); err != nil {
			return nil, err
		}
	}
	return driver, nil
}

func merge[T any](into, from map[string]T) error {
	for name, value := range from {
		if _, taken := into[name]; taken {
			return fmt.Errorf("the name %s is the engine's; choose another", name)
		}
		into[name] = value
	}
	return nil
}

// functionsOf takes an object's programs apart. Each holds its own function, and then all that it calls.
func functionsOf(spec *ebpf.CollectionSpec) map[string]asm.Instructions {
	functions := map[string]asm.Instructions{}
	for _, program := range spec.Programs {
		end := len(program.Instructions)
		for start, instruction := range slices.Backward(program.Instructions) {
			if name := instruction.Symbol(); name != "" {
				functions[name], end = program.Instructions[start:end], start
			}
		}
	}
	return functions
}

// withCallees returns a function, followed by all that it calls, directly or not.
func withCallees(entry string, functions map[string]asm.Instructions) (asm.Instructions, error) {
	var program asm.Instructions
	names := []string{entry}
	for i := 0; i < len(names); i++ {
		function, ok := functions[names[i]]
		if !ok {
			return nil, fmt.Errorf("it calls %s, which neither it nor this cachebpf defines", names[i])
		}
		program = append(program, function...)
		for _, callee := range function.FunctionReferences() {
			if !slices.Contains(names, callee) {
				names = append(names, callee)
			}
		}
	}
	return program, nil
}
