// Package simulator replays traces through a policy's real bytecode.
package simulator

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
)

// The bounds of a Config.
const (
	MaxPages = 1 << 32
	MaxBatch = 1024 // CACHEBPF_MAX_VICTIMS
)

// outOfSteps is CACHEBPF_REPLAY_OUT_OF_STEPS.
const outOfSteps = 1

// Config describes the simulated cache.
type Config struct {
	Pages uint64
	// Batch is how many pages are evicted when the cache is full.
	Batch  uint64
	Params map[string]string
	// Warmup is how many requests only fill the cache. If there are any, the pages
	// that a recording found cached come before them.
	Warmup int
}

// cache is a loaded policy that is attached to nothing.
type cache struct {
	name    string
	program *ebpf.Program
	memory  []byte
	replay  *driver.Replay
}

// load makes a cache that will see at most the given distinct pages.
func load(policy *bpf.Policy, config Config, distinct uint64) (*cache, error) {
	spec, err := policy.Spec(bpf.Portable, config.Params, min(config.Pages, distinct))
	if err != nil {
		return nil, err
	}
	delete(spec.Programs, driver.RunProgram)
	objects, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, fmt.Errorf("load policy %s: %w", policy.Name, bpf.ExplainLoad(err))
	}
	defer objects.Close()
	if objects.Programs[driver.SimulateProgram] == nil || objects.Maps[driver.ReplayMap] == nil {
		return nil, fmt.Errorf("policy %s has no %s; rebuild it with `cachebpf build`", policy.Name, driver.SimulateProgram)
	}
	memory, err := unix.Mmap(objects.Maps[driver.ReplayMap].FD(), 0, int(unsafe.Sizeof(driver.Replay{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the requests: %w", err)
	}
	c := &cache{name: policy.Name, program: objects.DetachProgram(driver.SimulateProgram), memory: memory, replay: (*driver.Replay)(unsafe.Pointer(&memory[0]))}
	c.replay.Capacity, c.replay.Batch = config.Pages, min(config.Batch, config.Pages)
	return c, nil
}

// request replays the pages. use describes each by its index.
func (c *cache) request(pages []uint32, use func(int) trace.Use) error {
	for done := 0; done < len(pages); done += len(c.replay.Requests) {
		chunk := pages[done:min(len(pages), done+len(c.replay.Requests))]
		for i, page := range chunk {
			u := use(done + i)
			r := &c.replay.Requests[i]
			r.Page, r.Action, r.Thread = page, uint8(u.Action), u.Thread
		}
		c.replay.Count = uint64(len(chunk))
		if err := c.run(); err != nil {
			return err
		}
	}
	return nil
}

func (c *cache) run() error {
	result, err := c.program.Run(nil)
	if err != nil {
		return fmt.Errorf("run policy %s: %w", c.name, err)
	}
	if result == outOfSteps {
		return fmt.Errorf("policy %s: a callback used up its loop steps, for which an engine would eject it; shorten its loops", c.name)
	}
	if result != 0 {
		return fmt.Errorf("policy %s: policy_init refused with %d", c.name, int32(result))
	}
	return nil
}

func (c *cache) close() {
	_ = unix.Munmap(c.memory) // fails only for a range that was never mapped
	_ = c.program.Close()
}
