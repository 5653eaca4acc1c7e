package bpf

import (
	"errors"
	"fmt"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

var (
	// ErrPrivilege means that this process may not load BPF programs.
	ErrPrivilege = errors.New("loading BPF needs root, or CAP_BPF and CAP_PERFMON")
	// ErrNoKernelEngine means that the running kernel cannot load Kernel objects.
	ErrNoKernelEngine = errors.New("this kernel lacks the kernel engine")
)

// Verify has the running kernel's verifier check the object for one target,
// and attaches nothing. A rejection names its place in the policy's source.
func (p *Policy) Verify(target Target) error {
	if target == Kernel && !hasKernelEngine() {
		return ErrNoKernelEngine
	}
	spec, err := p.Spec(target, nil, tablePages)
	if err != nil {
		return err
	}
	collection, err := ebpf.NewCollection(spec)
	if err == nil {
		collection.Close()
		return nil
	}
	if rejection, ok := errors.AsType[*ebpf.VerifierError](err); ok {
		// The library says which program failed only in words.
		for name, program := range spec.Programs {
			if strings.Contains(err.Error(), "program "+name+":") {
				return explainRejection(program.Instructions, rejection)
			}
		}
	}
	return ExplainLoad(err)
}

// ExplainLoad turns an error from loading a Spec into ErrPrivilege, where that
// is its cause.
func ExplainLoad(err error) error {
	// The verifier rejects with EACCES too, but then it says why.
	rejection, ok := errors.AsType[*ebpf.VerifierError](err)
	if errors.Is(err, os.ErrPermission) && (!ok || len(rejection.Log) == 0) {
		return ErrPrivilege
	}
	return err
}

func hasKernelEngine() bool {
	types, err := btf.LoadKernelSpec()
	// The first release's patch lacks this function, and cannot load today's driver.
	var history *btf.Func
	return err == nil && types.TypeByName("cachebpf_history", &history) == nil
}

// logInstruction matches an instruction in the verifier's log, as "12: (61) r1 = ...".
var logInstruction = regexp.MustCompile(`^(\d+): \([0-9a-f]{2}\) `)

// logStatistics matches the lines that end the log, whatever the verdict.
var logStatistics = regexp.MustCompile(`^(processed \d+ insns|verification time|stack depth)`)

// explainRejection pairs the verifier's last words with the last line of the
// policy that it went through. The lines come from the object, since only
// recent kernels put their numbers in the log.
func explainRejection(program asm.Instructions, rejection *ebpf.VerifierError) error {
	lines := policyLines(program)
	var reason []string
	inReason := true
	for _, entry := range slices.Backward(rejection.Log) {
		match := logInstruction.FindStringSubmatch(entry)
		if match == nil {
			if inReason && !logStatistics.MatchString(entry) && !strings.HasPrefix(entry, ";") {
				reason = slices.Insert(reason, 0, entry)
			}
			continue
		}
		inReason = false
		offset, _ := strconv.Atoi(match[1])
		if line := lines[offset]; line != nil {
			return fmt.Errorf("%s:%d: the verifier rejects this: %s\n\t%s", path.Clean(line.FileName()),
				line.LineNumber(), lastWords(reason), strings.TrimSpace(line.Line()))
		}
	}
	return fmt.Errorf("the verifier rejects the policy: %s", lastWords(reason))
}

func lastWords(log []string) string {
	return strings.Join(log[max(0, len(log)-3):], "; ")
}

// isOurs reports whether a source file is the SDK's or the driver's.
func isOurs(file string) bool {
	return strings.Contains(file, "include/cachebpf") || strings.HasPrefix(path.Clean(file), "bpf/")
}

// policyLines maps the offsets of instructions to the policy's own lines.
func policyLines(program asm.Instructions) map[int]*btf.Line {
	lines := map[int]*btf.Line{}
	var current *btf.Line
	for iter := program.Iterate(); iter.Next(); {
		if line, ok := iter.Ins.Source().(*btf.Line); ok {
			current = line
		}
		if current != nil && current.LineNumber() != 0 && !isOurs(current.FileName()) {
			lines[int(iter.Offset)] = current
		}
	}
	return lines
}
