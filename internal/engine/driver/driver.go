// Package driver is the engines' own BPF code around a policy: it turns page
// cache events into the policy's callbacks and, outside the kernel engine, keeps
// the folios and lists. It is linked to a policy at each load, so a fix here
// reaches the policies that users have already compiled.
package driver

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/bits"
	"os"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
)

//go:generate ../../cmd/bpf2go.sh -type cachebpf_trimming kernel bpf/kernel.bpf.c
//go:generate ../../cmd/bpf2go.sh -type __cachebpf_callback -type cachebpf_request -type cachebpf_operation -type cachebpf_simulation -type cachebpf_replayed -type __cachebpf_node -type __cachebpf_controls -type cachebpf_ruling -type cachebpf_rule -type cachebpf_keeping portable bpf/portable.bpf.c
//go:generate ../../cmd/bpf2go.sh -type cachebpf_simulation miniature bpf/miniature.bpf.c

// The names of the driver's programs and maps.
const (
	RunProgram      = portableProgCachebpfRun
	SimulateProgram = portableProgCachebpfSimulate
	ChannelMap      = portableMapCachebpfChannel
	QueueMap        = portableMapCachebpfQueue
	NodesMap        = portableMapCachebpfNodes
	ReplayMap       = portableMapCachebpfReplay
	ThreadsMap      = portableMapCachebpfThreads
	OpsMap          = kernelMapCachebpfOps
)

// HistoryTables are the SDK's ghosts and sketch. A policy does not depend on what they hold.
var HistoryTables = []string{"cachebpf_ghosts", "cachebpf_sketch"}

// Request is the argument of RunProgram.
type Request = portableCachebpfRequest

// Operation is what a Request asks for.
type Operation = portableCachebpfOperation

// The operations, which portable.bpf.c describes.
const (
	Init   = portableCachebpfOperationCACHEBPF_RUN_INIT
	Update = portableCachebpfOperationCACHEBPF_RUN_UPDATE
	Evict  = portableCachebpfOperationCACHEBPF_RUN_EVICT
	Trim   = portableCachebpfOperationCACHEBPF_RUN_TRIM
	Rehash = portableCachebpfOperationCACHEBPF_RUN_REHASH
	Audit  = portableCachebpfOperationCACHEBPF_RUN_AUDIT
	Review = portableCachebpfOperationCACHEBPF_RUN_REVIEW
	Age    = portableCachebpfOperationCACHEBPF_RUN_AGE
)

// Replay is the value of ReplayMap.
type Replay = portableCachebpfSimulation

// MiniatureRequests is how many requests the Replay of a Miniature has.
const MiniatureRequests = len(miniatureCachebpfSimulation{}.Requests)

// Replayed is one request of a Replay.
type Replayed = portableCachebpfReplayed

// Node is a value of NodesMap.
type Node = portableCachebpfNode

// Live reports whether the node holds a folio. A free one has no flags.
func (n *Node) Live() bool { return n.Flags != 0 }

// Callbacks has a bit for each callback that a policy has.
type Callbacks = portableCachebpfCallback

// The callbacks that matter outside the driver.
const (
	Evicts = portableCachebpfCallbackCACHEBPF_HAS_EVICT
	Admits = portableCachebpfCallbackCACHEBPF_HAS_ADMIT
	Steers = portableCachebpfCallbackCACHEBPF_HAS_READAHEAD
	// Approximate is no callback, but the member of that name.
	Approximate = portableCachebpfCallbackCACHEBPF_HAS_APPROXIMATE
)

// Driver is the code for one engine.
type Driver struct {
	// read parses the object, once. Nothing may change what it returns.
	read func() (*ebpf.CollectionSpec, error)
}

// spec returns a copy that is the caller's to change, but for its types and instructions.
func (d Driver) spec() (*ebpf.CollectionSpec, error) {
	kept, err := d.read()
	if err != nil {
		return nil, err
	}
	// The library's Copy would copy all types, which is slow, and share the bytes that the constants are written to.
	spec := &ebpf.CollectionSpec{
		Maps: copyEach(kept.Maps), Programs: copyEach(kept.Programs), Variables: copyEach(kept.Variables), ByteOrder: kept.ByteOrder, Types: kept.Types,
	}
	for _, variable := range spec.Variables {
		variable.Value = bytes.Clone(variable.Value)
	}
	for _, m := range spec.Maps {
		m.Contents = slices.Clone(m.Contents)
		for i, entry := range m.Contents {
			if data, ok := entry.Value.([]byte); ok {
				m.Contents[i].Value = bytes.Clone(data)
			}
		}
	}
	return spec, nil
}

func copyEach[T any](byName map[string]*T) map[string]*T {
	copies := make(map[string]*T, len(byName))
	for name, value := range byName {
		copies[name] = new(*value)
	}
	return copies
}

// The drivers. Portable serves the simulator too, and Miniature does that alone.
var (
	Kernel    = Driver{sync.OnceValues(loadKernel)}
	Portable  = Driver{sync.OnceValues(loadPortable)}
	Miniature = Driver{sync.OnceValues(loadMiniature)}
)

// Checksum tells this release's drivers from any other's.
var Checksum = sync.OnceValue(func() uint32 {
	return crc32.Update(crc32.ChecksumIEEE(_KernelBytes), crc32.IEEETable, _PortableBytes)
})

// Link returns the driver's programs with the policy's code in them, and the
// values that its constants must be given.
func (d Driver) Link(policy *ebpf.CollectionSpec, has Callbacks) (*ebpf.CollectionSpec, map[string]any, error) {
	own, err := d.spec()
	if err != nil {
		return nil, nil, fmt.Errorf("read the driver: %w", err)
	}
	linked, err := link(own, policy)
	return linked, map[string]any{
		portableVarCachebpfPolicyHas: has,
		portableVarCachebpfPageShift: uint32(bits.TrailingZeros(uint(os.Getpagesize()))),
	}, err
}
