package main

import (
	"io"
	"log"
	"sync"
	"time"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// phase hands out the operations up to the next mark.
type phase struct {
	mu     sync.Mutex
	input  io.Reader
	buffer [op.Bytes]byte
	start  time.Time
	ended  bool
	err    error

	ops   int
	reads latencies
}

// next also takes the latency of the caller's last read, or 0.
func (p *phase) next(latency time.Duration) (op.Op, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if latency > 0 {
		p.reads.add(latency)
	}
	for !p.ended {
		o, err := op.Read(p.input, &p.buffer)
		if p.start.IsZero() {
			p.start = time.Now()
		}
		if p.ended, p.err = err != nil || o.Kind == op.Mark, err; !p.ended {
			p.ops++
			return o, true
		}
	}
	return op.Op{}, false
}

func (p *phase) work(do func(op.Op) error) {
	var latency time.Duration
	for o, ok := p.next(0); ok; o, ok = p.next(latency) {
		start := time.Now()
		if err := do(o); err != nil {
			log.Fatalf("%+v: %v", o, err)
		}
		if latency = 0; o.Kind != op.Put {
			latency = time.Since(start)
		}
	}
}

func runPhase(input io.Reader, threads int, do func(op.Op) error) (op.Phase, error) {
	p := &phase{input: input}
	var workers sync.WaitGroup
	for range threads {
		workers.Go(func() { p.work(do) })
	}
	workers.Wait()
	return op.Phase{Ops: p.ops, Seconds: time.Since(p.start).Seconds(), P99: p.reads.p99().Seconds()}, p.err
}
