package auto

import (
	"math"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/page"
)

const (
	// paceMemory is how far back a pace looks.
	paceMemory = time.Second
	// negligible is the share of the time under which disk reads do not matter.
	negligible = 0.01
	// The agent's CPU time counts for the first while CPUs are idle, and for the second while none is.
	idleWeight, shortWeight = 0.25, 2
	// mostReadingCPU is the share of a container's CPU time that its disk reads can be taken to be.
	mostReadingCPU = 0.8
	// A request of so many pages is taken for read-ahead.
	aheadPages = 3
	// mostInFlight is the bytes that can be in the cache before the disk has been asked for them.
	mostInFlight = 32 << 20
)

// Host is what the time of an event depends on.
type Host struct {
	// Engine is the attachment's.
	Engine string
	// Unit is cpu.Unit.
	Unit time.Duration
	CPUs int
}

// Usage has the real counters of a cgroup, which only grow.
type Usage struct {
	At time.Time
	engine.Counts
	// HasDisks says that the kernel counts the next four for it. Reads and Writes are requests.
	HasDisks                               bool
	ReadBytes, WrittenBytes, Reads, Writes uint64
	// Refaults are the pages that came back after the kernel had evicted them.
	Refaults uint64
	// Won is the pages that the kernel's reclaim has got it now, by swapping or from other cgroups.
	Won uint64
	// KernelFirst says that it is too early for a policy: the kernel has other memory to take, and may yet do so.
	KernelFirst bool
	// DiskWait is the time in which it could do nothing for a disk, and CPUWait that in which some of it lacked a CPU.
	CPU, DiskWait, CPUWait time.Duration
	// Agent is the agent's CPU time for it, and HostCPU that of all the host's work.
	Agent, HostCPU time.Duration
}

// A span is what happened between two readings, in pages and seconds.
type span struct {
	// cpu is the container's own time.
	seconds, cpu float64
	// read are the misses that came from a disk, in so many requests.
	hits, misses, reclaimed, refaults, written, read, requests float64
	// folioPages is the usual size of a folio, for each of which the kernel and a policy do their work once.
	folioPages float64
	// held is how long those reads have held the container up: at the disk, and in the kernel's work for them.
	// waited is the first part.
	held, waited, agent float64
	// short is the time in which more CPU time would have been at someone's cost.
	short float64
}

// A tracker turns readings into spans.
type tracker struct {
	last Usage
	// unread are the misses whose requests may have yet to reach the disk, and folioPages that of the last span with any.
	unread, folioPages float64
}

func (t *tracker) advance(h Host, now Usage) span {
	before := t.last
	t.last = now
	grown := func(before, now uint64) float64 { return float64(page.Less(now, before)) }
	took := func(before, now time.Duration) float64 { return max(now-before, 0).Seconds() }
	s := span{
		seconds: now.At.Sub(before.At).Seconds(), agent: took(before.Agent, now.Agent), refaults: grown(before.Refaults, now.Refaults),
		cpu: took(before.CPU, now.CPU), written: grown(before.WrittenBytes, now.WrittenBytes) / float64(page.Size),
		hits: grown(before.Hits, now.Hits), misses: grown(before.Misses, now.Misses), reclaimed: grown(before.Reclaimed, now.Reclaimed),
	}
	if folios := grown(before.Folios, now.Folios); folios > 0 {
		t.folioPages = s.misses / folios
	}
	s.folioPages = max(t.folioPages, 1)
	waited := took(before.DiskWait, now.DiskWait)
	if s.read, s.requests = s.misses, s.misses/aheadPages; now.HasDisks {
		pages, reads := grown(before.ReadBytes, now.ReadBytes)/float64(page.Size), grown(before.Reads, now.Reads)
		// The other misses are writes, and the other reads direct. A stack of two devices counts each read twice.
		s.read = min(s.misses+t.unread, pages)
		t.unread = min(s.misses+t.unread-s.read, float64(page.Count(mostInFlight)))
		s.requests = reads * s.read / max(pages, 1)
		waited *= min(2*s.requests, reads) / max(reads+grown(before.Writes, now.Writes), 1)
	}
	working := (s.read/s.folioPages*readFolioPrice + s.requests*readRequestPrice) * h.Unit.Seconds()
	s.waited, s.held = waited, waited+min(working, mostReadingCPU*s.cpu)

	// A large host is short well before its last CPU is taken.
	idle := float64(h.CPUs)*s.seconds - took(before.HostCPU, now.HostCPU) + s.agent
	s.short = min(max(s.seconds-idle/max(float64(h.CPUs)/4, 1), took(before.CPUWait, now.CPUWait)), s.seconds)
	return s
}

// A pace is the recent past, as a span of up to a second.
type pace struct {
	span
	// These add up the last spans in which the hits were watched.
	watchedHits, watchedMisses float64
	// diluted says that the reads began somewhere in the last span, so that CPUs may only seem idle beside them.
	diluted bool
}

func (p *pace) hear(s span, watched bool) {
	wasQuiet := !p.reading()
	if p.diluted {
		p.span = span{}
	}
	fade := math.Exp(-s.seconds / paceMemory.Seconds())
	blend := func(rate *float64, amount float64) { *rate = *rate*fade + (1-fade)*amount/s.seconds }
	for rate, amount := range map[*float64]float64{
		&p.seconds: s.seconds, &p.misses: s.misses, &p.reclaimed: s.reclaimed, &p.read: s.read, &p.requests: s.requests, &p.held: s.held, &p.waited: s.waited, &p.short: s.short,
	} {
		blend(rate, amount)
	}
	if p.watchedHits, p.watchedMisses = p.watchedHits*fade+s.hits, p.watchedMisses*fade+s.misses; !watched {
		p.watchedHits, p.watchedMisses = 0, 0
	}
	p.hits, p.folioPages = p.misses*p.watchedHits/max(p.watchedMisses, 1), s.folioPages
	p.diluted = wasQuiet && p.reading()
}

// shortage is 0 while CPUs are idle, and 1 while none is.
func (s span) shortage() float64 { return s.short / max(s.seconds, 1e-9) }

// weight is what the agent's CPU time counts for. It rises slowly at first, as the wait in a queue does.
func (s span) weight() float64 {
	return idleWeight + (shortWeight-idleWeight)*s.shortage()*s.shortage()
}

// pageTime is how long a page from the disk holds the container up.
func (s span) pageTime() float64 { return s.held / max(s.read, 1e-9) }

// reading reports whether disk reads take time enough to matter.
func (s span) reading() bool { return s.held > negligible*s.seconds }

// evicting reports whether the kernel makes room for them.
func (s span) evicting() bool { return s.reclaimed > s.read/8 }

func (s span) readsAhead() bool { return s.read >= aheadPages*s.requests }
