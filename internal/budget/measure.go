package budget

import (
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// functionBytes is the kernel's bookkeeping for a function, which also has a copy of its instructions in whole pages.
	functionBytes = 4 << 10
	// typeBytes is about what the types of a map take.
	typeBytes = 8 << 10
)

// Measure returns the kernel memory of BPF objects. The kernel's own figure for a program is a tenth of the truth.
func Measure(maps map[string]*ebpf.Map, programs map[string]*ebpf.Program) (bytes uint64) {
	for _, m := range maps {
		if info, err := m.Info(); err == nil {
			locked, _ := info.Memlock()
			bytes += locked
			if _, typed := info.BTFID(); typed {
				bytes += typeBytes
			}
		}
	}
	for _, program := range programs {
		if info, err := program.Info(); err == nil {
			locked, _ := info.Memlock()
			machineCode, _ := info.JitedSize()
			functions, _ := info.FuncInfos()
			bytes += locked + uint64(machineCode) + uint64(len(functions))*(functionBytes+page.Size)
		}
	}
	return bytes
}

// Slim takes out of an object what the kernel would keep only for debuggers: a quarter of a small policy's memory.
func Slim(spec *ebpf.CollectionSpec) {
	for _, program := range spec.Programs {
		for i, instruction := range program.Instructions {
			// The kernel wants a line for the start of each function, if there is any.
			if instruction.Source() != nil && instruction.Symbol() == "" {
				program.Instructions[i] = instruction.WithSource(nil)
			}
		}
	}
	for name, m := range spec.Maps {
		// The types of a policy's own maps stay, since they may hold a lock or a timer.
		if m.Type != ebpf.StructOpsMap && (strings.HasPrefix(name, "cachebpf_") || strings.HasPrefix(name, ".rodata") || strings.HasSuffix(name, ".driver")) {
			m.Key, m.Value = nil, nil
		}
		if strings.HasPrefix(name, ".") {
			m.Flags &^= unix.BPF_F_MMAPABLE
		}
	}
}
