package agent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/policies"
)

// initPassive is the result of driver.Init when the policy leaves eviction to the kernel.
const initPassive = 1

// loading bounds the loads in progress, and so the memory that a burst of starts takes.
var loading = make(chan struct{}, 4)

// A build is a policy on its way into the kernel. Until start it touches nothing that is in use.
type build struct {
	record   portable.Record
	controls controls.Controls
	compiled *bpf.Policy
	linked   *bpf.Linked
	objects  *ebpf.Collection
	// carried holds the policy whose state this one shares, and ruled the one whose rulings it shares, if any.
	carried, ruled pins.Dir
}

// newBuild looks the record's policy up, unless it is given.
func newBuild(record portable.Record, compiled *bpf.Policy, ruled pins.Dir) (_ *build, err error) {
	if compiled == nil {
		if compiled, err = policies.Lookup(record.InForce()); err != nil {
			return nil, err
		}
	}
	if record.Digest != "" && record.Digest != compiled.Digest() {
		return nil, fmt.Errorf("the file of policy %s has been replaced since it was chosen; attach it again", record.InForce())
	}
	loading <- struct{}{}
	defer func() { <-loading }()
	b := &build{record: record, compiled: compiled, ruled: ruled}
	if b.linked, err = compiled.Link(bpf.Portable, record.Params); err != nil {
		return nil, err
	}
	if b.controls, err = record.Controls.Parse(); err != nil {
		return nil, err
	}
	// Under a cap alone, the kernel's own policy is cheaper than any that needs the events.
	enforced := engine.DriverControls(b.controls)
	enforced.Evicts = enforced.Evicts || b.controls.Cap.IsSet() && !cgroup.CanReclaimCache(record.Cgroup)
	b.linked.Enforce(enforced)
	b.record.Tracks = enforced != driver.Controls{}
	return b, nil
}

// canCarryOn reports whether the policy's state stays right when its tables change size. The
// agent cannot know that of tables that the policy has declared itself.
func (b *build) canCarryOn() bool {
	return !slices.ContainsFunc(b.linked.Tables(), func(table string) bool {
		return table != driver.NodesMap && !slices.Contains(driver.HistoryTables, table)
	})
}

// load has the kernel verify the policy, which is the slow step. It shares all maps with
// the policy that is pinned in carried, if that is given, but for tables and constants.
func (b *build) load(tablePages uint64, carried pins.Dir) error {
	loading <- struct{}{}
	defer func() { <-loading }()
	b.record.TablePages, b.carried = tablePages, carried
	spec, err := b.linked.Spec(tablePages)
	if err != nil {
		return err
	}
	delete(spec.Programs, driver.SimulateProgram)
	delete(spec.Maps, driver.ReplayMap)
	if m := spec.Maps[driver.ChannelMap]; m != nil {
		pagecache.PrepareChannel(m)
	}
	if spec.Programs[driver.RunProgram] == nil {
		return fmt.Errorf("policy %s has no %s; rebuild it with `cachebpf build`", b.record.InForce(), driver.RunProgram)
	}
	var names []string
	for name, m := range spec.Maps {
		isState := m.Flags&unix.BPF_F_RDONLY_PROG == 0 && !slices.Contains(b.linked.Tables(), name)
		if carried != "" && isState || b.ruled != "" && slices.Contains(driver.RuleMaps, name) {
			names = append(names, name)
		}
	}
	shared, err := cmp.Or(carried, b.ruled).OpenMaps(names)
	if err != nil {
		return err
	}
	defer shared.Close()
	if b.objects, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: shared}); err != nil {
		return fmt.Errorf("load policy %s: %w", b.record.InForce(), err)
	}
	return nil
}

// start pins all of the policy in dir, and readies it to run. One whose state it shares must not be running.
func (b *build) start(dir pins.Dir) (*policy, error) {
	if err := errors.Join(dir.PinMaps(b.objects.Maps), b.objects.Programs[driver.RunProgram].Pin(dir.Path(driver.RunProgram))); err != nil {
		return nil, err
	}
	p, err := openPolicy(dir, b.record)
	if err != nil {
		return nil, err
	}
	p.compiled, b.record.CarriesOn = b.compiled, b.canCarryOn()
	if b.carried != "" {
		err = b.takeOverNodes(p)
	} else {
		err = b.initialise(p)
	}
	if err == nil {
		err = b.record.Pin(dir)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

func (b *build) initialise(p *policy) error {
	if b.record.StandsAside() {
		p.CountOnly()
	}
	// The controls go by when a page or a file was last used.
	if (b.compiled.Approximate() || b.record.StandsAside()) && !b.compiled.Admits() && !b.record.Tracks {
		p.Thin()
	}
	p.SetCapacity(b.record.TablePages)
	result, err := p.run(driver.Init, 0)
	if err == nil && result < 0 {
		err = fmt.Errorf("policy %s refused to start: its policy_init failed", b.record.InForce())
	}
	b.record.Passive, b.record.Admits = result == initPassive, new(b.compiled.Admits() || b.controls.Rules.Has(controls.Drop))
	return err
}

func (b *build) takeOverNodes(p *policy) error {
	old, err := ebpf.LoadPinnedMap(b.carried.MapPath(driver.NodesMap), nil)
	if err != nil {
		return fmt.Errorf("open the policy's folios: %w", err)
	}
	defer old.Close()
	if err := copyArray(b.objects.Maps[driver.NodesMap], old); err != nil {
		return fmt.Errorf("copy the policy's folios: %w", err)
	}
	for part := uint32(0); ; part++ {
		if more, err := p.run(driver.Rehash, part); err != nil || more == 0 {
			return err
		}
	}
}

// copyArray copies an array to the start of one that is no shorter.
func copyArray(to, from *ebpf.Map) error {
	size := int(from.MaxEntries()) * int(from.ValueSize())
	source, err := unix.Mmap(from.FD(), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	target, err := unix.Mmap(to.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		copy(target, source)
		err = unix.Munmap(target)
	}
	return errors.Join(err, unix.Munmap(source))
}

// close frees what start has not pinned. A nil build has nothing.
func (b *build) close() {
	if b != nil && b.objects != nil {
		b.objects.Close()
	}
}
