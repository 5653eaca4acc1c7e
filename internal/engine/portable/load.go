package portable

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// loaded is an engine.Loaded. Until start it touches nothing that is in use.
type loaded struct {
	attachment *attachment
	state      state
	compiled   *bpf.Policy
	// objects is nil for an attachment that is to stand aside, and so is policy. That is opened by start.
	objects *ebpf.Collection
	policy  *policy
	memory  *budget.Share
	// resizes says that this is the present policy again, and carries that it shares that one's state too.
	resizes, carries bool
}

func (a *attachment) Load(policy *bpf.Policy) (_ engine.Loaded, err error) {
	var next *loaded
	if policy != nil {
		next, err = a.load(policy)
	} else if next, err = a.loadResized(); next == nil {
		a.noteGrowth(err)
	}
	if next == nil {
		return nil, err
	}
	return next, nil
}

// load readies a policy that starts afresh.
func (a *attachment) load(policy *bpf.Policy) (*loaded, error) {
	l := &loaded{attachment: a, compiled: policy, state: state{Following: a.spec.Following(policy)}, memory: a.engine.budget.Share()}
	d, err := a.demand(0)
	if err != nil {
		return nil, err
	}
	return l.build(d)
}

// loadResized returns nil if the tables are right after all.
func (a *attachment) loadResized() (_ *loaded, err error) {
	d, err := a.demand(a.state.TablePages)
	if err != nil || a.policy == nil || !d.shrinks() && d.wanted() <= d.size {
		return nil, err
	}
	l := &loaded{attachment: a, compiled: a.policy.compiled, state: a.state, memory: a.engine.budget.Share()}
	l.resizes, l.carries = true, a.state.CarriesOn && !d.shrinks()
	if name := cmp.Or(a.state.Following, a.spec.Policy); l.compiled == nil {
		if l.compiled, err = policies.Lookup(name); err != nil {
			return nil, err
		} else if l.compiled.Digest() != a.state.Digest {
			return nil, fmt.Errorf("the file of policy %s has been replaced since it was chosen; attach it again", name)
		}
	}
	return l.build(d)
}

// build returns l, or frees it.
func (l *loaded) build(d demand) (_ *loaded, err error) {
	a, s := l.attachment, &l.state
	// Under a cap alone, the kernel's own policy is cheaper than any that needs the events.
	enforced := engine.DriverControls(a.spec.Controls)
	enforced.Evicts = enforced.Evicts || a.spec.Controls.Cap.IsSet() && !cgroup.CanReclaimCache(a.spec.Cgroup)
	s.Tracks, s.Digest = enforced != driver.Controls{}, l.compiled.Digest()
	s.StandsAside = a.spec.Mode() != engine.Fixed && s.Following == "" && !s.Tracks
	s.Admits = l.compiled.Admits() || enforced.Drops
	// The controls go by when a page or a file was last used.
	s.Thins = (l.compiled.Approximate() || s.StandsAside) && !s.Admits && !s.Tracks
	if s.StandsAside {
		s.Passive, s.CarriesOn = true, true
		return l, nil
	}

	if err = l.memory.Resize(engine.ProgramBytes+pagecache.QueueBytes(), budget.Needed); err == nil {
		l.objects, err = engine.Load(l.compiled.Name, func(options *ebpf.CollectionOptions) (*ebpf.CollectionSpec, error) {
			return l.link(enforced, d, options.MapReplacements)
		})
	}
	if err == nil {
		own := maps.Clone(l.objects.Maps)
		delete(own, driver.ChannelMap)
		s.PolicyBytes = budget.Measure(own, l.objects.Programs)
		err = l.memory.Resize(s.PolicyBytes, budget.Needed)
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// link sizes the tables, and opens the maps that the policy shares with the attachment or with the present one.
func (l *loaded) link(enforced driver.Controls, d demand, shared map[string]*ebpf.Map) (*ebpf.CollectionSpec, error) {
	a := l.attachment
	linked, err := l.compiled.Link(bpf.Portable, a.spec.Params)
	if err != nil {
		return nil, err
	}
	linked.Enforce(enforced)
	tables, perPage := linked.Tables(), linked.BytesPerPage()
	// The agent cannot know whether a table that the policy has declared itself stays right at another size.
	l.state.CarriesOn = !slices.ContainsFunc(tables, func(name string) bool { return name != driver.NodesMap && !slices.Contains(driver.HistoryTables, name) })
	if l.state.TablePages = d.within(a.engine.budget.Left(budget.Wanted) / perPage); l.state.TablePages < min(d.wanted(), d.size*9/8) {
		return nil, budget.ErrUsedUp
	}
	if err := l.memory.Resize(l.memory.Bytes()+l.state.TablePages*perPage, budget.Needed); err != nil {
		return nil, err
	}
	spec, err := linked.Spec(l.state.TablePages)
	if err != nil {
		return nil, err
	}
	delete(spec.Programs, driver.SimulateProgram)
	delete(spec.Maps, driver.ReplayMap)
	pagecache.FitQueue(spec, spec.Maps[driver.QueueMap])

	for name, m := range spec.Maps {
		isState := m.Flags&unix.BPF_F_RDONLY_PROG == 0 && !slices.Contains(tables, name)
		switch {
		case name == driver.ChannelMap:
			shared[name], err = a.channel.Map.Clone()
		case name == driver.QueueMap && a.policy == nil:
			shared[name], err = pagecache.NewQueueMap()
		case name == driver.QueueMap || l.carries && isState || a.policy != nil && slices.Contains(driver.RuleMaps, name):
			shared[name], err = ebpf.LoadPinnedMap(a.MapPath(name), nil)
		}
		if err != nil {
			return nil, fmt.Errorf("open the policy's state: %w", err)
		}
	}
	return spec, nil
}

// Close frees what Install has not taken.
func (l *loaded) Close() {
	if l.memory.Set(0); l.objects != nil {
		l.objects.Close()
	}
	_ = l.policy.close() // It fails only if it is closed already.
}
