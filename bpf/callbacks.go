package bpf

import (
	"debug/elf"
	"encoding/binary"
	"errors"

	"github.com/cilium/ebpf/asm"

	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

// Evicts reports whether the policy proposes victims. One that does not leaves eviction to the kernel.
func (p *Policy) Evicts() bool { return p.callbacks&driver.Evicts != 0 }

// Admits reports whether the policy may refuse pages, which are then dropped with no shortage of memory.
func (p *Policy) Admits() bool { return p.callbacks&driver.Admits != 0 }

// SteersReadahead reports whether the policy has the callback readahead.
func (p *Policy) SteersReadahead() bool { return p.callbacks&driver.Steers != 0 }

// Approximate reports whether the policy can do without most uses of hot pages.
func (p *Policy) Approximate() bool { return p.callbacks&driver.Approximate != 0 }

// HasOwnDriver reports whether the engines' BPF code is compiled into the policy, as it was under ABI 1.
func (p *Policy) HasOwnDriver() bool { return p.abi == selfContainedABI }

func readCallbacks(file *elf.File, abi uint32) (driver.Callbacks, error) {
	if abi == selfContainedABI {
		return inferCallbacks(file)
	}
	// The section is a function of two instructions, the first of which loads a constant.
	code := section(file, "cachebpf.callbacks")
	if len(code) != 2*asm.InstructionSize || asm.OpCode(code[0]).ALUOp() != asm.Mov {
		return 0, errors.New("it does not say which callbacks it has")
	}
	return driver.Callbacks(binary.LittleEndian.Uint32(code[4:])), nil
}

// inferCallbacks goes by the engine's functions that the compiler kept for a callback's sake.
func inferCallbacks(file *elf.File) (has driver.Callbacks, err error) {
	symbols, err := file.Symbols()
	for _, symbol := range symbols {
		switch symbol.Name {
		case "__cachebpf_evict_step":
			has |= driver.Evicts
		case "__cachebpf_drop_rejected_step":
			has |= driver.Admits
		}
	}
	return has, err
}
