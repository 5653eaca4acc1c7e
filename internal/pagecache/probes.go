package pagecache

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/page"
)

// The sections of the probes' variables that Go reads or writes
const (
	controlsSection = ".data.controls"
	tapLostSection  = ".data.tap_lost"
)

// ErrPrivilege means that this process may not load the probes.
var ErrPrivilege = errors.New("watching the page cache needs root; use sudo")

// errNoFunctionEntry marks a failure that a kprobe may get around.
var errNoFunctionEntry = errors.New("BPF cannot attach to a kernel function's entry")

// atFunctionEntry are the programs that can fail so.
var atFunctionEntry = []string{probesProgCachebpfRead, probesProgCachebpfRewrite, probesProgCachebpfFault}

// attached are all that the kernel calls.
var attached = slices.Concat(atFunctionEntry, []string{probesProgCachebpfKprobe, probesProgCachebpfWrite, probesProgCachebpfDelete, probesProgCachebpfInsert})

// lacksHelper matches the verifier's words, old and new, for a helper that lockdown takes away.
var lacksHelper = regexp.MustCompile(`(unknown func|cannot use helper) bpf_probe_read`)

// Probes watch the whole host's page cache. Nothing of them is pinned: they end with their process.
type Probes struct {
	// Kprobe says that reads are seen through a kprobe, which costs each of them more.
	Kprobe bool

	probesMaps
	objects *ebpf.Collection
	closers []io.Closer
	bytes   uint64
	// paging fails unless mapped pages can be watched and evicted. It takes a moment at its first call.
	paging func() (*paging, error)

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

// Start loads the probes and attaches them. An error names the cause and the fix.
func Start() (*Probes, error) { return start(os.Getpagesize()) }

func start(tapBytes int) (*Probes, error) {
	types := btf.NewCache()
	p, err := load(types, tapBytes, false)
	if errors.Is(err, errNoFunctionEntry) {
		p, err = load(types, tapBytes, true)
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

func load(types *btf.Cache, tapBytes int, kprobe bool) (*Probes, error) {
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
	spec.Maps[probesMapTap].MaxEntries = uint32(tapBytes)
	spec.Maps[probesMapBells].InnerMap.MaxEntries = uint32(page.Size)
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
	if err := p.attach(spec); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Probes) attach(spec *ebpf.CollectionSpec) error {
	for _, name := range attached {
		var probe link.Link
		var err error
		switch program := p.objects.Programs[name]; {
		case program == nil:
			continue
		case program.Type() == ebpf.Kprobe:
			probe, err = link.Kprobe(spec.Programs[name].AttachTo, program, nil)
		default:
			probe, err = link.AttachTracing(link.TracingOptions{Program: program})
		}
		if err != nil && slices.Contains(atFunctionEntry, name) {
			return errors.Join(errNoFunctionEntry, err)
		} else if err != nil {
			return fmt.Errorf("attach %s: %w", name, err)
		}
		p.closers = append(p.closers, probe)
	}
	var err error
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
	for _, name := range attached {
		program := p.objects.Programs[name]
		if program == nil {
			continue
		}
		switch stats, err := program.Stats(); {
		case err != nil: // Only a program that is closed has none.
		case name == probesProgCachebpfInsert || name == probesProgCachebpfDelete:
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
	var err error
	for _, closer := range p.closers {
		err = errors.Join(err, closer.Close())
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.objects.Close()
	p.objects = nil
	return errors.Join(err, p.probesMaps.Close())
}
