package driver

import (
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// guardLoops keeps the verifier from knowing that a call of bpf_loop takes no step, as a parameter of 0 can make it.
// It would remove the step as dead code but keep the reference to it, and Linux 6.12 then warns and refuses the program.
//
// Each call becomes a jump to a detour at the function's end, so that no other jump changes. There a count
// of 0 is replaced with zero, a variable that the verifier takes for 0 or 1.
func guardLoops(function asm.Instructions, zero *ebpf.VariableSpec) asm.Instructions {
	guarded, at, end := slices.Clone(function), 0, int(function.Size()/asm.InstructionSize)
	for i, call := range function {
		if call.IsBuiltinCall() && asm.BuiltinFunc(call.Constant) == asm.FnLoop {
			detour := asm.Instructions{
				{OpCode: asm.OpCode(asm.Jump32Class).SetJumpOp(asm.JNE), Dst: asm.R1, Offset: 4},
				asm.LoadMapValue(asm.R1, 0, zero.Offset).WithReference(zero.SectionName),
				asm.LoadMem(asm.R1, asm.R1, 0, asm.Byte),
				asm.And.Imm(asm.R1, 1),
				asm.FnLoop.Call(),
				{OpCode: asm.Ja.Op(asm.ImmSource)},
			}
			guarded[i] = asm.Instruction{OpCode: asm.Ja.Op(asm.ImmSource), Offset: int16(end - at - 1)}.WithMetadata(call.Metadata)
			end += int(detour.Size() / asm.InstructionSize)
			detour[len(detour)-1].Offset = int16(at + 1 - end)
			guarded = append(guarded, detour...)
		}
		at += int(call.Size() / asm.InstructionSize)
	}
	return guarded
}
