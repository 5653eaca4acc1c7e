package portable

import (
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/headroom"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// traffic tells from a channel's counters what has happened of late.
type traffic struct {
	channel *pagecache.Channel
	// seen has the counters of the last round, but that of lost changes from the last resync.
	seen pagecache.Counters
	// lost is how many events had been lost when newlyLost was last called.
	lost uint64
	// These are from the last countSkipped: what the probes had skipped, and the channel's events.
	skippedChanges, skippedUses, events uint64
	unsettled                           unsettled
}

// unsettled follows how many of a cache's changes may not have reached memory.stat.
type unsettled struct {
	// The first settled changes were over at least a cgroup.StatDelay ago, and the first pending at pendingAt.
	settled, pending uint64
	pendingAt        time.Time
}

// count takes all changes so far.
func (u *unsettled) count(changes uint64, now time.Time) uint64 {
	if now.Sub(u.pendingAt) >= cgroup.StatDelay {
		u.settled, u.pending, u.pendingAt = u.pending, changes, now
	}
	return changes - u.settled
}

func changesOf(c pagecache.Counters) uint64 { return c.Misses + c.Deleted + c.FallbackEvictions }

// statLag is the pages by which memory.stat may be behind.
func (t *traffic) statLag(now time.Time) uint64 {
	return min(t.unsettled.count(changesOf(t.channel.Counters()), now), cgroup.Slack(cgroup.CPUs()))
}

// newTraffic starts from now: earlier losses have been counted.
func newTraffic(channel *pagecache.Channel, probes *pagecache.Probes) traffic {
	t := traffic{channel: channel, seen: channel.Counters()}
	t.lost, t.events = t.seen.LostChanges+t.seen.LostUses, t.seen.Hits+t.seen.Misses
	t.skippedChanges, t.skippedUses = probes.Skipped()
	t.unsettled.pending = changesOf(t.seen)
	return t
}

// flow returns what has happened since it was last called, without Tracked.
func (t *traffic) flow() headroom.Flow {
	c := t.channel.Counters()
	f := headroom.Flow{At: time.Now(), Inserted: c.Misses - t.seen.Misses, Reclaimed: c.FallbackEvictions - t.seen.FallbackEvictions}
	f.Precharged = cgroup.Slack(cgroup.CPUs())
	f.Grown, f.Violated = growthOf(c)-growthOf(t.seen), c.KeptReclaimed != t.seen.KeptReclaimed
	c.LostChanges = t.seen.LostChanges
	t.seen = c
	// A large read-ahead is forgotten once eight times as much has been read without one.
	f.ReadAhead = t.channel.ReadAhead(f.Inserted / 8)
	return f
}

// newlyLost counts the events that have found the queue full since it was last called.
func (t *traffic) newlyLost() uint64 {
	c, before := t.channel.Counters(), t.lost
	t.lost = c.LostChanges + c.LostUses
	return page.Less(t.lost, before)
}

// countSkipped takes what the probes have skipped on the whole host. Any of that may have been a busy cgroup's.
func (t *traffic) countSkipped(changes, uses uint64) {
	c := t.channel.Counters()
	if c.Hits+c.Misses != t.events {
		t.channel.AddLost(changes-t.skippedChanges, uses-t.skippedUses)
		t.lost += changes - t.skippedChanges + uses - t.skippedUses
	}
	t.skippedChanges, t.skippedUses, t.events = changes, uses, c.Hits+c.Misses
}

// lostTooMuch reports whether the lost insertions and removals are worth a walk of the whole cache.
func (t *traffic) lostTooMuch() bool {
	c := t.channel.Counters()
	if c.LostChanges-t.seen.LostChanges <= c.TrackedPages/32 {
		return false
	}
	t.seen.LostChanges = c.LostChanges
	return true
}
