package channel

import (
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/policies"
)

// offsets flattens a Go struct to the offsets of its named fields.
func offsets(t reflect.Type, base uintptr, into map[string]uintptr) map[string]uintptr {
	for field := range t.Fields() {
		if field.Type == reflect.TypeFor[File]() {
			offsets(field.Type, base+field.Offset, into)
		} else if field.Name != "_" {
			into[strings.ToLower(field.Name)] = base + field.Offset
		}
	}
	return into
}

func TestLayoutIsThatOfTheSDK(t *testing.T) {
	policy, err := policies.Lookup("fifo")
	if err != nil {
		t.Fatal(err)
	}
	spec, err := policy.Spec(bpf.Portable, nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	for name, goType := range map[string]reflect.Type{"cachebpf_channel": reflect.TypeFor[Channel](), "cachebpf_victim": reflect.TypeFor[Victim]()} {
		var cType *btf.Struct
		if err := spec.Types.TypeByName(name, &cType); err != nil {
			t.Fatal(err)
		}
		inC := map[string]uintptr{"events": uintptr(cType.Size)}
		for _, member := range cType.Members {
			inC[strings.ReplaceAll(member.Name, "_", "")] = uintptr(member.Offset.Bytes())
		}
		inGo := offsets(goType, 0, map[string]uintptr{"events": goType.Size()})
		for field, offset := range inGo {
			if want, ok := inC[field]; !ok || offset != want {
				t.Errorf("%s.%s is at %d in Go and %d in C", name, field, offset, want)
			}
		}
	}
}
