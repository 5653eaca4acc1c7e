package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/policies"
)

var (
	// kernelTypes is most of the work of a process's first load, and hasLoaded says that this is done.
	kernelTypes = btf.NewCache()
	hasLoaded   atomic.Bool
)

// notInName matches what the kernel refuses in the name of a BPF object.
var notInName = regexp.MustCompile(`[^A-Za-z0-9_]`)

// opsHeader is the start of struct cachebpf_ops.
type opsHeader struct {
	CgroupID uint64
	Name     [31]byte
}

// loadQuickly spares a short-lived process the kernel's types, by having a running agent load a built-in policy.
// A load changes nothing, so after any failure there it is simply done here, which also gives the right error.
func loadQuickly(req engine.Request, mode engine.Mode) (*ebpf.Collection, error) {
	if !hasLoaded.Load() && policies.IsBuiltin(req.Policy.Name) {
		if maps, err := api.Load(req); err == nil {
			return &ebpf.Collection{Maps: maps}, nil
		}
	}
	return load(req, mode, nil)
}

// LoadFor is the agent's side of api.Load.
func LoadFor(asked api.Request) (*ebpf.Collection, error) {
	policy, err := policies.Builtin(asked.Policy)
	if err != nil {
		return nil, err
	}
	if policy.Digest() != asked.Digest {
		return nil, errors.New("that is not the built-in policy")
	}
	return load(engine.Request{
		ID: asked.ID, Cgroup: asked.Cgroup, Policy: policy, Params: asked.Params, Controls: asked.Controls,
		MaxPages: asked.MaxPages, MaxMemory: asked.MaxMemory,
	}, engine.ModeOf(policy.Name), nil)
}

func load(req engine.Request, mode engine.Mode, shared pins.Maps) (*ebpf.Collection, error) {
	spec, err := specFor(req, mode)
	if err != nil {
		return nil, err
	}
	hasLoaded.Store(true)
	objects, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Cache: kernelTypes, MapReplacements: shared})
	if err != nil {
		return nil, fmt.Errorf("load policy %s: %w", req.Policy.Name, err)
	}
	return objects, nil
}

func specFor(req engine.Request, mode engine.Mode) (*ebpf.CollectionSpec, error) {
	id, err := cgroup.ID(req.Cgroup)
	if err != nil {
		return nil, err
	}
	linked, err := req.Policy.Link(bpf.Kernel, req.Params)
	if err != nil {
		return nil, err
	}
	controls, steers, err := driverControls(req, mode)
	if err != nil {
		return nil, err
	}
	linked.Enforce(controls)
	spec, err := linked.Spec(sizeTables(linked, req))
	if err != nil {
		return nil, err
	}
	if !steers {
		driver.OmitReadahead(spec)
	}

	header := opsHeader{CgroupID: id}
	copy(header.Name[:], notInName.ReplaceAllString(req.Policy.Name, "_"))
	var ops []byte
	if m := spec.Maps[driver.OpsMap]; m != nil && len(m.Contents) == 1 {
		ops, _ = m.Contents[0].Value.([]byte)
	}
	if _, err := binary.Encode(ops, binary.NativeEndian, header); err != nil {
		return nil, fmt.Errorf("policy %s has no %s; rebuild it with `cachebpf build`", req.Policy.Name, driver.OpsMap)
	}
	return spec, nil
}
