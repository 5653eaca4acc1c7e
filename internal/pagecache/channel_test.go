//go:build privileged

package pagecache

import (
	"testing"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/policies"
)

// drive has a policy's driver, attached to nothing, consume events about one folio.
func drive(t *testing.T, policy *bpf.Policy, events ...probesCachebpfEvent) Counters {
	must := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	spec, err := policy.Spec(bpf.Portable, nil, 0)
	must(err)
	objects, err := ebpf.NewCollection(spec)
	must(err)
	defer objects.Close()
	const size = unsafe.Sizeof(probesCachebpfChannel{})
	if got := objects.Maps[driver.ChannelMap].ValueSize(); uintptr(got) != size {
		t.Fatalf("its channel has %d bytes, and the probes' %d", got, size)
	}
	channel, err := openChannel(objects.DetachMap(driver.ChannelMap), size)
	must(err)
	defer channel.Close()
	for i, e := range events {
		e.Mapping, e.Sequence = 1, uint32(i+1)
		channel.shared.Events[i] = e
	}
	channel.shared.Head = uint64(len(events))
	for _, operation := range []driver.Operation{driver.Init, driver.Update} {
		_, err := objects.Programs[driver.RunProgram].Run(&ebpf.RunOptions{Context: driver.Request{Operation: operation}})
		must(err)
	}
	return channel.Counters()
}

func TestWhatADriverMakesOfEvents(t *testing.T) {
	event := func(kind probesCachebpfEventKind, flags probesCachebpfEventFlag) probesCachebpfEvent {
		return probesCachebpfEvent{Kind: uint8(kind), Flags: uint8(flags)}
	}
	type events = []probesCachebpfEvent
	const unused, repeated = probesCachebpfEventFlagCACHEBPF_FOLIO_UNUSED, probesCachebpfEventFlagCACHEBPF_USE_REPEATED
	const adopt = probesCachebpfEventKindCACHEBPF_EVENT_ADOPT
	insert, use := event(eventInsert, 0), event(eventAccess, 0)
	lru, err := policies.Lookup("lru")
	old, oldErr := policies.ReadFile("../../test/policies/testdata/clock-abi1.policy")
	if err != nil || oldErr != nil {
		t.Fatal(err, oldErr)
	}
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
		"adopted before its first use":      {lru, events{event(adopt, unused), use}, 0, 1},
		"adopted after it":                  {lru, events{event(adopt, 0), use}, 1, 1},
		"ABI 1, with today's flags":         {old, events{event(eventInsert, unused), event(eventAccess, unused)}, 0, 1},
	} {
		if got := drive(t, c.policy, c.events...); got.Hits != c.hits || got.TrackedPages != c.tracked {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
