package profile

import (
	"cmp"
	"debug/elf"
	"debug/gosym"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// tableRows is the length of each table.
const tableRows = 60

type symbol struct {
	address uint64
	name    string
}

// symbols has the functions of the kernel, BPF's included, and those of one program, by address.
type symbols struct {
	program string
	sorted  []symbol
}

var (
	// bpfTag makes one function's name differ from one load to the next.
	bpfTag = regexp.MustCompile(`^bpf_prog_[0-9a-f]{16}_`)
	// clutter matches all that comes before the package's name, and the type arguments.
	clutter = regexp.MustCompile(`^[^\[]*/|\[.*\]`)
)

// goFunctions reads the Go runtime's own table, which a stripped program has too.
func goFunctions(program string) ([]gosym.Func, error) {
	file, err := elf.Open(program)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	lines, text := file.Section(".gopclntab"), file.Section(".text")
	if lines == nil || text == nil {
		return nil, fmt.Errorf("%s is no Go program", program)
	}
	data, err := lines.Data()
	if err != nil {
		return nil, err
	}
	table, err := gosym.NewTable(nil, gosym.NewLineTable(data, text.Addr))
	if err != nil {
		return nil, err
	}
	return table.Funcs, nil
}

func readSymbols(program string) (*symbols, error) {
	own, ownErr := goFunctions(program)
	kernel, err := os.ReadFile("/proc/kallsyms")
	s := &symbols{program: filepath.Base(program)}
	for _, function := range own {
		s.sorted = append(s.sorted, symbol{function.Entry, clutter.ReplaceAllString(function.Name, "")})
	}
	for line := range strings.Lines(string(kernel)) {
		fields := strings.Fields(line)
		if address, err := strconv.ParseUint(fields[0], 16, 64); err == nil {
			s.sorted = append(s.sorted, symbol{address, bpfTag.ReplaceAllString(fields[2], "BPF ")})
		}
	}
	slices.SortFunc(s.sorted, func(a, b symbol) int { return cmp.Compare(a.address, b.address) })
	return s, errors.Join(ownErr, err)
}

func (s *symbols) at(address uint64) string {
	after, _ := slices.BinarySearchFunc(s.sorted, address+1, func(s symbol, address uint64) int { return cmp.Compare(s.address, address) })
	return s.sorted[max(after-1, 0)].name
}

func processName(pid uint32) string {
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	if err != nil {
		return "(ended)"
	}
	return strings.TrimSpace(string(name))
}

func report(samples []sample, names *symbols) string {
	byProcess, inOthers, inProgram, underProgram := map[string]int{}, map[string]int{}, map[string]int{}, map[string]int{}
	for _, s := range samples {
		switch byProcess[s.process]++; {
		case s.process == names.program:
			inProgram[names.at(s.at)]++
			callers := map[string]bool{}
			for _, address := range s.stack {
				callers[names.at(address)] = true
			}
			for name := range callers {
				underProgram[name]++
			}
		case inKernel(s.at):
			inOthers[names.at(s.at)]++
		}
	}
	return table("by process", byProcess) + table("in the kernel, for other processes than "+names.program, inOthers) +
		table("in "+names.program+", by the function that was running", inProgram) +
		table("in "+names.program+", by its functions and all that they call", underProgram)
}

func table(title string, samples map[string]int) string {
	names := slices.SortedFunc(maps.Keys(samples), func(a, b string) int { return cmp.Or(samples[b]-samples[a], cmp.Compare(a, b)) })
	var text strings.Builder
	fmt.Fprintf(&text, "Milliseconds %s:\n", title)
	for _, name := range names[:min(len(names), tableRows)] {
		fmt.Fprintf(&text, "%9.1f  %q\n", float64(samples[name])*float64(period)/float64(time.Millisecond), name)
	}
	return text.String()
}
