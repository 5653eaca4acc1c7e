// Package simulator replays traces through a policy's real bytecode.
package simulator

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/recording"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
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

// replay is struct cachebpf_replay.
type replay struct {
	capacity, batch, count  uint64
	hits, fallback, invalid uint64
	_, passive              uint16
	_                       uint32
	requests                [16384]replayed
	threads                 [recording.MaxThreads][16]byte
}

type replayed struct {
	page   uint32
	action trace.Action
	thread uint8
}

// cache is a loaded policy that is attached to nothing.
type cache struct {
	name    string
	program *ebpf.Program
	memory  []byte
	replay  *replay
}

// load makes a cache that will see at most the given distinct pages.
func load(policy *bpf.Policy, config Config, distinct uint64) (*cache, error) {
	spec, err := policy.Spec(bpf.Portable, config.Params, min(config.Pages, distinct))
	if err != nil {
		return nil, err
	}
	var objects struct {
		Program *ebpf.Program `ebpf:"cachebpf_simulate"`
		Replay  *ebpf.Map     `ebpf:"cachebpf_replay"`
	}
	if err := spec.LoadAndAssign(&objects, nil); err != nil {
		return nil, fmt.Errorf("load policy %s: %w", policy.Name, bpf.ExplainLoad(err))
	}
	defer objects.Replay.Close()
	memory, err := unix.Mmap(objects.Replay.FD(), 0, int(unsafe.Sizeof(replay{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map the requests: %w", err), objects.Program.Close())
	}
	c := &cache{name: policy.Name, program: objects.Program, memory: memory, replay: (*replay)(unsafe.Pointer(&memory[0]))}
	c.replay.capacity, c.replay.batch = config.Pages, min(config.Batch, config.Pages)
	return c, nil
}

// request replays the pages. use describes each by its index.
func (c *cache) request(pages []uint32, use func(int) trace.Use) error {
	for done := 0; done < len(pages); done += len(c.replay.requests) {
		chunk := pages[done:min(len(pages), done+len(c.replay.requests))]
		for i, page := range chunk {
			u := use(done + i)
			c.replay.requests[i] = replayed{page, u.Action, u.Thread}
		}
		c.replay.count = uint64(len(chunk))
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
