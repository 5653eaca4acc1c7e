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

func readCallbacks(file *elf.File) (driver.Callbacks, error) {
	// The section is a function of two instructions, the first of which loads a constant.
	code := section(file, "cachebpf.callbacks")
	if len(code) != 2*asm.InstructionSize || asm.OpCode(code[0]).ALUOp() != asm.Mov {
		return 0, errors.New("it does not say which callbacks it has")
	}
	return driver.Callbacks(binary.LittleEndian.Uint32(code[4:])), nil
}
