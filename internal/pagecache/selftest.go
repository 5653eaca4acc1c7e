package pagecache

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

// ErrUntested means that a self-test could not be set up, which says nothing about the kernel.
var ErrUntested = errors.New("the self-test could not run")

const (
	eventInsert = probesCachebpfEventKindCACHEBPF_EVENT_INSERT
	eventAccess = probesCachebpfEventKindCACHEBPF_EVENT_ACCESS
	eventDelete = probesCachebpfEventKindCACHEBPF_EVENT_DELETE
)

// OnAnyFileSystem runs a self-test on each kind of file system that is mounted, until it passes on one.
func OnAnyFileSystem(test func(fileSystem string) error) error {
	var failed, untested error
	for _, fileSystem := range Mounted() {
		switch err := test(fileSystem); {
		case err == nil:
			return nil
		case errors.Is(err, ErrUntested):
			untested = cmp.Or(untested, err)
		default:
			failed = cmp.Or(failed, err)
		}
	}
	return cmp.Or(failed, untested, fmt.Errorf("%w: none of %v is mounted", ErrUntested, FileSystems))
}

// SelfTest proves the whole path on one of FileSystems: a scratch cgroup reads
// a few pages, their events arrive as that cgroup's, and dropping them works.
func (p *Probes) SelfTest(fileSystem string) error {
	if fileSystem == btrfs.String() {
		if err := p.checkBtrfs(); err != nil {
			return err
		}
	}
	return RunSelfTest(fileSystem, "upgrade cachebpf, or boot a kernel that this one knows", p.test)
}

// RunSelfTest gives a test a scratch cgroup and a specimen on one of FileSystems. A failure ends with the fix.
func RunSelfTest(fileSystem, fix string, test func(*Scratch, *Specimen) error) error {
	scratch, err := newScratch()
	if err != nil {
		return err
	}
	defer scratch.close()
	err = withSpecimen(fileSystem, func(specimen *Specimen) error { return test(scratch, specimen) })
	if err != nil && !errors.Is(err, ErrUntested) {
		return fmt.Errorf("the self-test failed on %s: %w; %s", fileSystem, err, fix)
	}
	return err
}

func (p *Probes) test(scratch *Scratch, specimen *Specimen) (err error) {
	channel, err := NewChannel()
	queue, queueErr := NewQueueMap()
	defer func() { _, _ = channel.Close(), queue.Close() }()
	if err := errors.Join(err, queueErr); err != nil {
		return fmt.Errorf("%w: %w", ErrUntested, err)
	}
	route, err := p.Route(scratch.Dir, scratch.ID, channel, func() {})
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUntested, err)
	}
	defer func() { err = errors.Join(err, route.Close()) }()
	if err := errors.Join(route.StartQueue(queue), route.Connect()); err != nil {
		return err
	}
	if err := scratch.Read(specimen); err != nil {
		return err
	}
	return testDrop(route, specimen)
}

// testDrop plays a policy that proposes all that the specimen's reader has used.
func testDrop(route *Route, specimen *Specimen) error {
	channel := route.channel
	if seen := channel.Counters().Misses; seen < SpecimenPages {
		return fmt.Errorf("a cgroup read %d pages, and the probes took %d for that cgroup's", SpecimenPages, seen)
	}
	inserted := channel.events(eventInsert)
	for _, e := range channel.events(eventAccess) {
		if slices.Contains(inserted, e) && channel.shared.NrVictims < uint32(MaxVictims) {
			channel.queue.Victims[channel.shared.NrVictims] = victim{Mapping: e.mapping, Index: e.index, Verdict: verdictDrop}
			channel.shared.NrVictims++
		}
	}
	if channel.Victims() == 0 {
		return errors.New("the probes did not see a file's pages enter the cache and get read")
	}
	// This is Route.Drop, with the folios that still wait in a CPU's batch, and those in a watched directory.
	if err := route.Check(); err != nil {
		return err
	}
	for i, v := range channel.victims() {
		if v.Verdict == probesCachebpfVerdictCACHEBPF_VICTIM_SPARED || v.Verdict == verdictObserved {
			channel.victims()[i].Verdict = verdictDrop
		}
	}
	route.dropper.plan(channel.victims())
	route.dropper.drop()
	route.dropper.settle(channel.victims())

	var dropped []folioName
	for _, v := range channel.victims() {
		if v.Verdict == verdictDrop && v.Inode == specimen.inode {
			dropped = append(dropped, folioName{v.Mapping, v.Index})
		}
	}
	deleted := channel.events(eventDelete)
	switch cached, err := specimen.Cached(); {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrUntested, err)
	case len(dropped) == 0:
		return errors.New("the pages that were read could not be traced to a file that can be opened")
	case cached > 0:
		return fmt.Errorf("%d of %d pages stayed cached when they were dropped", cached, SpecimenPages)
	case !slices.ContainsFunc(dropped, func(f folioName) bool { return slices.Contains(deleted, f) }):
		return errors.New("the probes did not see dropped pages leave the cache")
	}
	return nil
}

// folioName is what events know a folio by.
type folioName struct {
	mapping uint64
	index   uint32
}

// events returns the folios that have events of a kind, in a queue that is never consumed.
func (c *Channel) events(kind probesCachebpfEventKind) (folios []folioName) {
	queued := min(atomic.LoadUint64(&c.shared.Head), uint64(len(c.queue.Events)))
	for _, e := range c.queue.Events[:queued] {
		if probesCachebpfEventKind(e.Kind) == kind {
			folios = append(folios, folioName{e.Mapping, e.Index})
		}
	}
	return folios
}
