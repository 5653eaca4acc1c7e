// Package simulator replays requests for pages through a policy's real bytecode.
package simulator

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

// outOfSteps is CACHEBPF_REPLAY_OUT_OF_STEPS.
const outOfSteps = 1

// Request is a use of one page. Its Action is a trace.Action.
type Request = driver.Replayed

// NewRequest makes a request from a thread with no name.
func NewRequest(page uint32, action trace.Action) Request {
	return Request{Page: page, Action: uint8(action)}
}

// Cache is a loaded policy that is attached to nothing.
type Cache struct {
	name    string
	program *ebpf.Program
	nodes   *ebpf.Map
	memory  []byte
	// replay has only as many requests as the next field, and in a miniature no threads.
	replay   *driver.Replay
	requests []Request
	bytes    uint64
}

// OpenMiniature makes a cache that takes little memory, for up to so many pages. It needs a Resize.
func OpenMiniature(policy *bpf.Policy, params map[string]string, pages uint64) (*Cache, error) {
	return load(policy, bpf.Miniature, params, pages)
}

func load(policy *bpf.Policy, target bpf.Target, params map[string]string, pages uint64) (*Cache, error) {
	objects, err := engine.Load(policy.Name, func(*ebpf.CollectionOptions) (*ebpf.CollectionSpec, error) {
		spec, err := policy.Spec(target, params, pages)
		if err == nil {
			delete(spec.Programs, driver.RunProgram)
		}
		return spec, err
	})
	if errors.Is(bpf.ExplainLoad(err), bpf.ErrPrivilege) {
		return nil, fmt.Errorf("load policy %s: %w", policy.Name, bpf.ErrPrivilege)
	} else if err != nil {
		return nil, err
	}
	defer objects.Close()
	replay := objects.Maps[driver.ReplayMap]
	c := &Cache{name: policy.Name}
	if c.memory, err = unix.Mmap(replay.FD(), 0, int(replay.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return nil, fmt.Errorf("map the requests: %w", err)
	}
	c.bytes = budget.Measure(objects.Maps, objects.Programs)
	c.program, c.nodes = objects.DetachProgram(driver.SimulateProgram), objects.DetachMap(driver.NodesMap)
	c.replay = (*driver.Replay)(unsafe.Pointer(&c.memory[0]))
	if c.requests = c.replay.Requests[:]; target == bpf.Miniature {
		c.requests = c.requests[:driver.MiniatureRequests]
	}
	return c, nil
}

// Resize sets the pages that the cache holds, and how many it evicts when it is full.
func (c *Cache) Resize(pages, batch uint64) {
	c.replay.Capacity, c.replay.Batch = pages, min(batch, pages)
}

// Replay serves the requests, and counts the reads that hit. The first call also runs policy_init.
func (c *Cache) Replay(requests []Request) (hits uint64, err error) {
	for c.replay.Hits = 0; err == nil && (len(requests) > 0 || c.replay.Started == 0); {
		count := copy(c.requests, requests)
		c.replay.Count, requests = uint64(count), requests[count:]
		err = c.run()
	}
	return c.replay.Hits, err
}

func (c *Cache) run() error {
	result, err := c.program.Run(nil)
	if err != nil {
		return fmt.Errorf("run policy %s: %w", c.name, err)
	}
	if result == outOfSteps {
		return engine.Faultf("policy %s: a callback used up its loop steps, for which an engine would eject it; shorten its loops", c.name)
	}
	if result != 0 {
		return engine.Faultf("policy %s: policy_init refused with %d", c.name, int32(result))
	}
	return nil
}

// InvalidCalls counts the SDK calls that were refused, such as for a stale handle.
func (c *Cache) InvalidCalls() uint64 { return c.replay.InvalidCalls }

// Pages lists those that are cached, in ascending order.
func (c *Cache) Pages() ([]uint32, error) {
	memory, err := unix.Mmap(c.nodes.FD(), 0, int(c.nodes.MaxEntries())*int(c.nodes.ValueSize()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the pages of policy %s: %w", c.name, err)
	}
	var pages []uint32
	for nodes, i := unsafe.Slice((*driver.Node)(unsafe.Pointer(&memory[0])), c.nodes.MaxEntries()), 0; i < len(nodes); i++ {
		if nodes[i].Live() {
			pages = append(pages, nodes[i].Index)
		}
	}
	slices.Sort(pages)
	return pages, unix.Munmap(memory)
}

// Become makes the cache hold the given pages, which are in ascending order, in place of its own.
func (c *Cache) Become(pages []uint32) error {
	own, err := c.Pages()
	if err != nil {
		return err
	}
	missing := func(from, in []uint32) []uint32 {
		return slices.DeleteFunc(slices.Clone(from), func(page uint32) bool { _, found := slices.BinarySearch(in, page); return found })
	}
	_, err = c.Replay(append(requestsFor(missing(own, pages), trace.Dropping), requestsFor(missing(pages, own), trace.Writing)...))
	return err
}

func requestsFor(pages []uint32, action trace.Action) []Request {
	requests := make([]Request, len(pages))
	for i, page := range pages {
		requests[i] = NewRequest(page, action)
	}
	return requests
}

// Bytes is the kernel memory of the cache's program and maps.
func (c *Cache) Bytes() uint64 { return c.bytes }

// Close frees the cache.
func (c *Cache) Close() {
	_ = unix.Munmap(c.memory) // fails only for a range that was never mapped
	_ = c.program.Close()
	_ = c.nodes.Close()
}
