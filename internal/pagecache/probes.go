package pagecache

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/page"
)

// The sections of the probes' variables that Go reads or writes
const (
	controlsSection = ".data.controls"
	tapLostSection  = ".data.tap_lost"
)

// kprobeFunction is where the one kprobe goes.
const kprobeFunction = "folio_mark_accessed"

// ErrPrivilege means that this process may not load the probes.
var ErrPrivilege = errors.New("watching the page cache needs root; use sudo")

// errNoFunctionEntry marks a failure that a kprobe may get around.
var errNoFunctionEntry = errors.New("BPF cannot attach to a kernel function's entry")

// atFunctionEntry are the programs that can fail so.
var atFunctionEntry = []string{probesProgCachebpfRead, probesProgCachebpfRewrite, probesProgCachebpfFault}

// The kernel calls these. The dearest of those on uses come last, and so are attached for the shortest time.
var (
	onChanges = []string{probesProgCachebpfDelete, probesProgCachebpfInsert}
	onUses    = []string{probesProgCachebpfWrite, probesProgCachebpfRewrite, probesProgCachebpfFault, probesProgCachebpfRead, probesProgCachebpfKprobe}
)

// lacksHelper matches the verifier's words, old and new, for a helper that lockdown takes away.
var lacksHelper = regexp.MustCompile(`(unknown func|cannot use helper) bpf_probe_read`)

// Probes watch the whole host's page cache. Nothing of them is pinned: they end with their process.
type Probes struct {
	// Kprobe says that reads are seen through a kprobe, which costs each of them more.
	Kprobe bool

	probesMaps
	objects *ebpf.Collection
	closers closers
	sight   sight
	bytes   uint64
	// paging fails unless mapped pages can be watched and evicted. It takes a moment at its first call.
	paging func() (*paging, error)

	glimpses glimpses

	mu                sync.Mutex
	controls          probesControls
	btrfsErr          error
	skipped, reported uint64
	wakers            map[probesSlot]func()
	// announced has the mapped files that were in announcements, until their routes take them.
	announcements *Feed
	announced     map[probesSlot][]uint64
}

// CheckBTF returns an error unless the kernel's types can be read.
func CheckBTF() error {
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err != nil {
		return errors.New("this kernel has no BTF; boot one with CONFIG_DEBUG_INFO_BTF")
	}
	return nil
}

// Start loads the probes, with tables that suit a memory budget, and attaches them. An error names the cause and the fix.
func Start(budgetBytes uint64) (*Probes, error) { return start(sizesFor(cgroup.CPUs(), budgetBytes)) }

func start(s sizes) (*Probes, error) {
	types := btf.NewCache()
	p, err := load(types, s, false)
	if errors.Is(err, errNoFunctionEntry) {
		p, err = load(types, s, true)
	}
	if err != nil {
		return nil, explainStart(err)
	}
	return p, nil
}

func explainStart(err error) error {
	rejection, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch noTypes := CheckBTF(); {
	case noTypes != nil:
		return noTypes
	case rejected && slices.ContainsFunc(rejection.Log, lacksHelper.MatchString):
		return errors.New("this kernel lets no BPF program read its memory, as under lockdown=confidentiality; boot with lockdown=integrity")
	case errors.Is(err, os.ErrPermission) && os.Geteuid() != 0:
		return ErrPrivilege
	}
	return fmt.Errorf("the page cache probes do not fit this kernel (%w); they need folios, CONFIG_BPF_EVENTS, "+
		"and CONFIG_FUNCTION_TRACER or CONFIG_KPROBE_EVENTS, as in a distribution's Linux 6.1 or later", err)
}

func load(types *btf.Cache, s sizes, kprobe bool) (*Probes, error) {
	spec, err := loadProbes()
	if err != nil {
		return nil, err
	}
	kernel, err := types.Kernel()
	if err != nil {
		return nil, err
	}
	// The loader would map each variable's section, and keep that map alive past Close.
	spec.Variables = nil
	spec.Maps[probesMapTap].MaxEntries, spec.Maps[probesMapThreads].MaxEntries, spec.Maps[probesMapHeats].MaxEntries = s.tapBytes, s.threads, s.heatLines
	spec.Maps[probesMapBells].InnerMap.MaxEntries = uint32(page.Size)
	FitQueue(spec, spec.Maps[probesMapQueues].InnerMap)
	fitSampleRings(spec)
	budget.Slim(spec)
	if kprobe {
		delete(spec.Programs, probesProgCachebpfRead)
	} else {
		delete(spec.Programs, probesProgCachebpfKprobe)
	}
	// Without the first, only the first write after each writeback is a use. Without the second, mapped pages are the kernel's.
	for _, name := range []string{probesProgCachebpfRewrite, probesProgCachebpfFault} {
		var function *btf.Func
		if kprobe || kernel.TypeByName(spec.Programs[name].AttachTo, &function) != nil {
			delete(spec.Programs, name)
		}
	}

	p := &Probes{Kprobe: kprobe, wakers: map[probesSlot]func(){}, announced: map[probesSlot][]uint64{}}
	p.controls.LastThread, p.controls.LastHeatLine = s.threads-1, s.heatLines-1
	p.controls.SeesFaults, p.paging = spec.Programs[probesProgCachebpfFault] != nil, sync.OnceValues(p.findMappings)
	// Naming the kernel's types spares the loader those of every module.
	options := ebpf.CollectionOptions{Cache: types, Programs: ebpf.ProgramOptions{KernelTypes: kernel}}
	if p.objects, err = ebpf.NewCollectionWithOptions(spec, options); err != nil {
		// The library says which program failed only in words.
		if slices.ContainsFunc(atFunctionEntry, func(name string) bool { return strings.Contains(err.Error(), "program "+name+":") }) {
			err = errors.Join(errNoFunctionEntry, err)
		}
		return nil, err
	}
	p.bytes = budget.Measure(p.objects.Maps, p.objects.Programs)
	if err := p.objects.Assign(&p.probesMaps); err != nil {
		p.objects.Close()
		return nil, err
	}
	p.learnBtrfs(types) // If it is not loaded yet, the probes ask when they meet it.
	if err := p.connect(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// attach leaves none of the programs attached if one fails.
func (p *Probes) attach(programs []string) (probes closers, err error) {
	for _, name := range programs {
		var probe link.Link
		switch program := p.objects.Programs[name]; {
		case program == nil:
			continue
		case program.Type() == ebpf.Kprobe:
			probe, err = link.Kprobe(kprobeFunction, program, nil)
		default:
			probe, err = link.AttachTracing(link.TracingOptions{Program: program})
		}
		if err != nil && slices.Contains(atFunctionEntry, name) {
			return nil, errors.Join(errNoFunctionEntry, err, probes.Close())
		} else if err != nil {
			return nil, errors.Join(fmt.Errorf("attach %s: %w", name, err), probes.Close())
		}
		probes = append(probes, probe)
	}
	return probes, nil
}

// connect tries the probes on uses too, so that a kernel which refuses them shows now.
func (p *Probes) connect() (err error) {
	p.sight.attach = func() (closers, error) { return p.attach(onUses) }
	if p.closers, err = p.attach(onChanges); err != nil {
		return err
	}
	if err := p.sight.hold(); err != nil {
		return err
	}
	p.sight.releaseSoon()
	if p.announcements, err = StartFeed(p.Announcements, p.announce); err != nil {
		return err
	}
	p.closers = append(p.closers, p.announcements)
	wakeups, err := StartFeed(p.Wakeups, p.dispatch)
	if err != nil {
		return err
	}
	p.closers = append(p.closers, wakeups)
	return nil
}

func (p *Probes) dispatch(wakeup []byte) {
	slot := probesSlot(binary.NativeEndian.Uint32(wakeup))
	if slot == probesSlotNO_SLOT {
		go p.learnBtrfs(btf.NewCache())
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if wake := p.wakers[slot]; wake != nil {
		wake()
	}
}

// Bytes is the kernel memory of the probes, without their routes' channels.
func (p *Probes) Bytes() uint64 { return p.bytes }

// Skipped counts the host's events that no probe saw: insertions and removals, and the rest. The kernel
// skips a probe on a CPU where a task has been preempted inside it, and does not say whose event that was.
func (p *Probes) Skipped() (changes, uses uint64) {
	for _, name := range slices.Concat(onChanges, onUses) {
		program := p.objects.Programs[name]
		if program == nil {
			continue
		}
		switch stats, err := program.Stats(); {
		case err != nil: // Only a program that is closed has none.
		case slices.Contains(onChanges, name):
			changes += stats.RecursionMisses
		default:
			uses += stats.RecursionMisses
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.skipped = max(p.skipped, changes+uses)
	return changes, uses
}

// NewlySkipped is how many more Skipped has found since this was last called.
func (p *Probes) NewlySkipped() (events uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	events, p.reported = p.skipped-p.reported, p.skipped
	return events
}

// publishControls needs mu.
func (p *Probes) publishControls() error {
	if p.objects == nil {
		return os.ErrClosed
	}
	return p.objects.Maps[controlsSection].Put(uint32(0), p.controls)
}

// Close detaches and unloads the probes.
func (p *Probes) Close() error {
	err := errors.Join(p.sight.close(), p.closers.Close())
	p.mu.Lock()
	defer p.mu.Unlock()
	p.objects.Close()
	p.objects = nil
	return errors.Join(err, p.probesMaps.Close())
}
