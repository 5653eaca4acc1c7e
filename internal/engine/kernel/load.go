package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/health"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// domainBytes is what the kernel gives a policy's tables however much the others have taken.
const domainBytes = 256 << 10

// kernelTypes is most of the work of a process's first load.
var kernelTypes = btf.NewCache()

// notInName matches what the kernel refuses in the name of a BPF object.
var notInName = regexp.MustCompile(`[^A-Za-z0-9_]`)

// opsHeader is the start of struct cachebpf_ops.
type opsHeader struct {
	CgroupID uint64
	Name     [31]byte
}

// loaded is an engine.Loaded.
type loaded struct {
	attachment *attachment
	name       string
	state      state
	objects    *ebpf.Collection
	memory     *budget.Share
}

// Load has nothing to do for tables, which the kernel grows itself.
func (a *attachment) Load(policy *bpf.Policy) (_ engine.Loaded, err error) {
	if policy == nil {
		return nil, nil
	}
	next, err := a.load(policy)
	if err != nil {
		return nil, err
	}
	return next, nil
}

func (a *attachment) load(policy *bpf.Policy) (_ *loaded, err error) {
	l := &loaded{attachment: a, name: policy.Name, memory: a.engine.budget.Share(), state: state{
		Following: a.spec.Following(policy), Evicts: policy.Evicts(), Sampled: a.spec.Mode() != engine.Fixed || policy.Evicts() || policy.Admits(),
	}}
	if err = l.memory.Resize(engine.ProgramBytes+domainBytes, budget.Needed); err == nil {
		l.objects, err = engine.Load(policy.Name, func(options *ebpf.CollectionOptions) (*ebpf.CollectionSpec, error) { return a.link(policy, options) })
	}
	if err == nil {
		l.state.Bytes = budget.Measure(l.objects.Maps, l.objects.Programs) + pins.NoteBytes + pagecache.SampleBytes()
		err = l.memory.Resize(l.state.Bytes, budget.Needed)
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (a *attachment) link(policy *bpf.Policy, options *ebpf.CollectionOptions) (*ebpf.CollectionSpec, error) {
	linked, err := policy.Link(bpf.Kernel, a.spec.Params)
	if options.Cache = kernelTypes; err == nil && a.Owned != nil && len(a.spec.Controls.Rules) > 0 {
		options.MapReplacements, err = a.OpenRuleMaps()
	}
	if err != nil {
		return nil, err
	}
	c := a.spec.Controls
	controls := engine.DriverControls(c)
	controls.CapPages, controls.CapShare = c.Cap.Bytes/page.Size, c.Cap.Share
	controls.ReadaheadPages = uint32((c.Readahead.Bytes + page.Size - 1) / page.Size)
	controls.Steers = a.spec.SteersReadahead()
	linked.Enforce(controls)
	spec, err := linked.Spec(sizeTables(linked, a.spec, a.engine.budget.Limit()))
	if err != nil {
		return nil, err
	}
	if !controls.Steers && !c.Readahead.IsSet() && !policy.SteersReadahead() {
		driver.OmitReadahead(spec)
	}

	header := opsHeader{CgroupID: a.spec.CgroupID}
	copy(header.Name[:], notInName.ReplaceAllString(policy.Name, "_"))
	_, err = binary.Encode(spec.Maps[driver.OpsMap].Contents[0].Value.([]byte), binary.NativeEndian, header)
	return spec, err
}

func (l *loaded) Install() error {
	a := l.attachment
	if bytes := engine.RoomForSwitch(a.spec.Cgroup, l.objects); bytes > 0 {
		_ = cgroup.ReclaimCache(a.spec.Cgroup, bytes) // It can fail only to help.
	}
	stats, err := readStat(a.spec.Cgroup)
	if err != nil {
		return err
	}
	counts, err := a.Counts()
	if err != nil {
		return err
	}
	l.state.Earlier, l.state.EarlierFolios = a.state.complete(a.spec, stats, ""), counts.Folios
	return a.Replace(false, l.pin, l.activate)
}

func (l *loaded) pin(dir pins.Dir) error {
	usage, err := health.ReadUsage(l.attachment.spec.Cgroup)
	l.state.Monitor = health.NewMonitor(health.Reading{Usage: usage})
	return errors.Join(err, dir.PinMaps(l.objects.Maps), dir.WriteState(l.attachment.spec, l.state))
}

func (l *loaded) activate(dir pins.Dir) error {
	a := l.attachment
	a.mu.Lock()
	defer a.mu.Unlock()
	attached, err := l.attach()
	if err != nil {
		return err
	}
	defer attached.Close()
	if err := attached.Pin(dir.Path(linkPin)); err != nil {
		return fmt.Errorf("%w: pin the policy: %w", engine.ErrUnsettled, err)
	}
	a.state, a.memory, l.memory = l.state, l.memory, a.memory
	a.steering.open(dir)
	return nil
}

// attach has the kernel retire the cgroup's earlier policy, but only if this one starts.
func (l *loaded) attach() (link.Link, error) {
	attached, err := link.AttachStructOps(link.StructOpsOptions{Map: l.objects.Maps[driver.OpsMap]})
	if errors.Is(err, unix.ECANCELED) {
		return nil, engine.Faultf("policy %s refused to start: its policy_init failed", l.name)
	} else if err != nil {
		return nil, fmt.Errorf("attach policy %s to %s: %w", l.name, l.attachment.spec.Cgroup, err)
	}
	return attached, nil
}

func (l *loaded) Close() {
	if l.memory.Set(0); l.objects != nil {
		l.objects.Close()
	}
}
