package driver

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

func function(name string, callees ...string) asm.Instructions {
	code := asm.Instructions{asm.Mov.Imm(asm.R0, 0).WithSymbol(name)}
	for _, callee := range callees {
		code = append(code, asm.Call.Label(callee))
	}
	return append(code, asm.Return())
}

func object(mapName string, programs map[string]asm.Instructions) *ebpf.CollectionSpec {
	spec := &ebpf.CollectionSpec{Maps: map[string]*ebpf.MapSpec{mapName: {}}, Programs: map[string]*ebpf.ProgramSpec{}}
	for name, code := range programs {
		if spec.Programs[name] = (&ebpf.ProgramSpec{Instructions: code}); name != "run" {
			spec.Programs[name].SectionName = exportSection
		}
	}
	return spec
}

func TestLink(t *testing.T) {
	for want, policy := range map[string]*ebpf.CollectionSpec{
		"run callback helper primitive": object("own", map[string]asm.Instructions{
			"callback": append(function("callback", "helper", "primitive"), function("helper", "primitive")...),
		}),
		"it calls newer":     object("own", map[string]asm.Instructions{"callback": function("callback", "newer")}),
		"the name primitive": object("own", map[string]asm.Instructions{"callback": append(function("callback"), function("primitive")...)}),
		"the name nodes":     object("nodes", map[string]asm.Instructions{"callback": function("callback")}),
	} {
		linked, err := link(object("nodes", map[string]asm.Instructions{
			"run": function("run", "callback"), "primitive": function("primitive"), "unused": function("unused"),
		}), policy)
		if err != nil {
			if !strings.HasPrefix(err.Error(), want) {
				t.Errorf("got %v, want %s", err, want)
			}
			continue
		}
		var got []string
		for _, instruction := range linked.Programs["run"].Instructions {
			if name := instruction.Symbol(); name != "" {
				got = append(got, name)
			}
		}
		if strings.Join(got, " ") != want || len(linked.Programs) != 1 || len(linked.Maps) != 2 {
			t.Errorf("got %v in %+v, want %s", got, linked, want)
		}
	}
}
