package bpf_test

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"os"
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/policies"
)

func TestCallbacksAreKnownWithoutALoad(t *testing.T) {
	for _, name := range policies.Names() {
		policy, err := policies.Lookup(name)
		if err != nil || policy.Evicts() != !slices.Contains([]string{"noop", "auto", "observe"}, name) || policy.Admits() != (name == "bypass") {
			t.Errorf("%s: %+v, %v", name, policy, err)
		}
	}
}

// Otherwise a fix to the engine would not reach the policies that users have compiled.
func TestACompiledPolicyHoldsNoEngine(t *testing.T) {
	compiled, err := os.ReadFile("../policies/compiled/fifo.policy")
	if err != nil {
		t.Fatal(err)
	}
	policy, err := bpf.Parse("fifo", compiled)
	if err != nil {
		t.Fatal(err)
	}
	archive, err := zip.NewReader(bytes.NewReader(compiled), int64(len(compiled)))
	if err != nil {
		t.Fatal(err)
	}
	for target, name := range map[bpf.Target]string{bpf.Portable: driver.ChannelMap, bpf.Kernel: driver.OpsMap} {
		object, err := fs.ReadFile(archive, string(target)+".o")
		if err != nil || bytes.Contains(object, []byte(name)) {
			t.Errorf("the %s object has %s: %v", target, name, err)
		}
		if spec, err := policy.Spec(target, nil, 0); err != nil || spec.Maps[name] == nil {
			t.Errorf("the linked %s object lacks %s: %v", target, name, err)
		}
	}
}

func TestOneLinkDoesNotChangeAnother(t *testing.T) {
	constants := func(name string, pages uint64) []byte {
		policy, err := policies.Lookup(name)
		if err != nil {
			t.Fatal(err)
		}
		spec, err := policy.Spec(bpf.Portable, nil, pages)
		if err != nil {
			t.Fatal(err)
		}
		return spec.Maps[".rodata.driver"].Contents[0].Value.([]byte)
	}
	first := constants("fifo", 2048)
	before := bytes.Clone(first)
	if second := constants("bypass", 4096); !bytes.Equal(first, before) || bytes.Equal(first, second) {
		t.Errorf("the driver's constants were %x for one policy, and are now %x and %x", before, first, second)
	}
}
