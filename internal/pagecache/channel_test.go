//go:build privileged

package pagecache

import (
	"testing"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/policies"
)

func must(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// A rig is a policy's driver, attached to nothing.
type rig struct {
	*Channel
	t       *testing.T
	program *ebpf.Program
}

func newRig(t *testing.T, policy *bpf.Policy) rig {
	spec, err := policy.Spec(bpf.Portable, nil, 0)
	must(t, err)
	objects, err := ebpf.NewCollection(spec)
	must(t, err)
	t.Cleanup(objects.Close)
	channel, err := openChannel(objects.Maps[driver.ChannelMap].Clone())
	must(t, err)
	t.Cleanup(func() { must(t, channel.Close()) })
	channel.queue, err = mapShared[probesCachebpfQueue](objects.Maps[driver.QueueMap])
	must(t, err)
	r := rig{channel, t, objects.Programs[driver.RunProgram]}
	r.run(driver.Init, 0)
	return r
}

func (r rig) run(operation driver.Operation, pages uint32) {
	_, err := RunWith(r.program, &driver.Request{Operation: operation, Pages: pages})
	must(r.t, err)
}

// queue takes events about one file.
func (r rig) queue(events ...probesCachebpfEvent) {
	for _, e := range events {
		e.Mapping, e.Sequence = 1, uint32(r.shared.Head+1)
		r.Channel.queue.Events[r.shared.Head] = e
		r.shared.Head++
	}
}

func drive(t *testing.T, policy *bpf.Policy, events ...probesCachebpfEvent) Counters {
	r := newRig(t, policy)
	r.queue(events...)
	r.run(driver.Update, 0)
	return r.Counters()
}

func TestAPartOfAnUpdateLeavesTheVictimsOut(t *testing.T) {
	fifo, err := policies.Lookup("fifo")
	must(t, err)
	r := newRig(t, fifo)
	for page := range uint32(3) {
		r.queue(probesCachebpfEvent{Kind: uint8(eventInsert), Index: page}, probesCachebpfEvent{Kind: uint8(eventAccess), Index: page})
	}
	r.run(driver.Update, 0)
	r.run(driver.Evict, 3)
	r.queue(probesCachebpfEvent{Kind: uint8(eventDelete), Index: 0}, probesCachebpfEvent{Kind: uint8(eventDelete), Index: 1})
	if r.run(driver.Update, 1); r.Counters().Evictions != 1 || r.Victims() != 3 {
		t.Errorf("after one event: %+v, and %d victims", r.Counters(), r.Victims())
	}
	if r.run(driver.Update, 0); r.Counters().Evictions != 2 || r.Victims() != 0 {
		t.Errorf("after all: %+v, and %d victims", r.Counters(), r.Victims())
	}
}

func TestWhatADriverMakesOfEvents(t *testing.T) {
	event := func(kind probesCachebpfEventKind, flags probesCachebpfEventFlag) probesCachebpfEvent {
		return probesCachebpfEvent{Kind: uint8(kind), Flags: uint8(flags)}
	}
	type events = []probesCachebpfEvent
	const unused, repeated = probesCachebpfEventFlagCACHEBPF_FOLIO_UNUSED, probesCachebpfEventFlagCACHEBPF_USE_REPEATED
	const adopt, mapped = probesCachebpfEventKindCACHEBPF_EVENT_ADOPT, probesCachebpfEventFlagCACHEBPF_FOLIO_MAPPED
	insert, use := event(eventInsert, 0), event(eventAccess, 0)
	lru, err := policies.Lookup("lru")
	must(t, err)
	for name, c := range map[string]struct {
		policy        *bpf.Policy
		events        events
		hits, tracked uint64
	}{
		"a second use":                      {lru, events{insert, use, use}, 1, 1},
		"a repeated use":                    {lru, events{insert, use, event(eventAccess, repeated)}, 0, 1},
		"a removal":                         {lru, events{insert, event(eventDelete, 0)}, 0, 0},
		"a kind from a later release":       {lru, events{insert, event(200, 0)}, 0, 1},
		"a first use whose insert was lost": {lru, events{event(eventAccess, unused)}, 0, 1},
		"a re-use whose insert was lost":    {lru, events{use}, 1, 1},
		"a fault whose insert was lost":     {lru, events{event(eventAccess, mapped), use}, 1, 1},
		"adopted before its first use":      {lru, events{event(adopt, unused), use}, 0, 1},
		"adopted after it":                  {lru, events{event(adopt, 0), use}, 1, 1},
	} {
		if got := drive(t, c.policy, c.events...); got.Hits != c.hits || got.TrackedPages != c.tracked {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
