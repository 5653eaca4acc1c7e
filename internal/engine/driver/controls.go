package driver

import (
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// Controls is the value of ControlsConstant, which bpf/driver.h describes.
type Controls = portableCachebpfControls

// ControlsConstant tells the driver of a container's cache controls.
const ControlsConstant = portableVarCachebpfControl

// The maps that the driver shares with the agent for keep and drop, which bpf/rules.h describes.
const (
	RulingsMap   = portableMapCachebpfRulings
	QuestionsMap = portableMapCachebpfQuestions
	KeepingMap   = ".data.keeping"
)

// RuleMaps pass from one policy of an attachment to the next.
var RuleMaps = []string{RulingsMap, QuestionsMap, KeepingMap}

// Ruling is a value of RulingsMap.
type Ruling = portableCachebpfRuling

// Keeping is the value of KeepingMap.
type Keeping = portableCachebpfKeeping

// Rule is what a Ruling says.
type Rule = portableCachebpfRule

// The rules that the agent gives.
const (
	RuleNone = portableCachebpfRuleCACHEBPF_RULE_NONE
	RuleKeep = portableCachebpfRuleCACHEBPF_RULE_KEEP
	RuleDrop = portableCachebpfRuleCACHEBPF_RULE_DROP
)

// OmitRuleMaps takes them out of a driver that has no rules. All code that refers to them is dead there.
func OmitRuleMaps(spec *ebpf.CollectionSpec) {
	for _, program := range spec.Programs {
		for i, old := range program.Instructions {
			if old.IsLoadFromMap() && slices.Contains(RuleMaps, old.Reference()) {
				program.Instructions[i] = asm.LoadImm(old.Dst, 0, asm.DWord).WithMetadata(old.Metadata).WithReference("")
			}
		}
	}
	for _, name := range RuleMaps {
		delete(spec.Maps, name)
	}
}

// OmitReadahead takes the callback out of the kernel engine's driver, so that read-ahead costs no call.
func OmitReadahead(spec *ebpf.CollectionSpec) {
	delete(spec.Programs, kernelProgCachebpfWindow)
	delete(spec.Maps, ".data.readahead")
	delete(spec.Maps, TrimmingMap)
}

// TrimmingMap holds a Trimming, on the kernel engine.
const TrimmingMap = ".data.trimming"

// Trimming is how the agent follows and pauses the steering of read-ahead.
type Trimming = kernelCachebpfTrimming
