package agent

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/page"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// matchedKey is no file's. Its entry has a bit for each rule that has matched, which so outlasts the agent.
	matchedKey = uint64(0)
	// maxQuestions bounds the files that wait to be named. The next pass finds any others.
	maxQuestions = 4096
	// entryBytes is about the kernel memory of a file in the table.
	entryBytes = 128
)

// rules gives each file in a driver's table its rule. Only one job may use it at a time.
type rules struct {
	spec   engine.Spec
	policy engine.Attachment
	namers *budget.Shared[*pagecache.Namer]
	quota  *cpu.Quota
	memory *budget.Share
	asked  func()
	view   *pagecache.View

	// These are nil until they have been opened.
	namer *pagecache.Namer
	maps  map[string]*ebpf.Map
	feed  *pagecache.Feed
	// questions has the keys of the files that the driver has asked about.
	questions chan uint64

	passAt  time.Time
	failure retry
	matched uint64
	// changed says that folios may be in the wrong place, and dropping that files under drop had pages at the last pass.
	changed, dropping bool
	// mostFiles is how many the table may keep. thinned says that the last pass had to forget some, and overfull that those with a rule fill it alone.
	mostFiles         int
	thinned, overfull bool
}

// named is what a step gives the loop.
type named struct {
	changed, dropping bool
	// The next step is due at dueAt, and the next pass through all files at passAt.
	dueAt, passAt    time.Time
	bytes            uint64
	unmatched, unmet []string
	keeping          *ebpf.Map
}

func newRules(spec engine.Spec, policy engine.Attachment, namers *budget.Shared[*pagecache.Namer], quota *cpu.Quota, memory *budget.Share, asked func()) *rules {
	return &rules{
		spec: spec, policy: policy, namers: namers, quota: quota, memory: memory, asked: asked,
		view: pagecache.NewView(spec.Cgroup, spec.InContainer), questions: make(chan uint64, maxQuestions),
	}
}

func (r *rules) table() *ebpf.Map { return r.maps[driver.RulingsMap] }

func (r *rules) open() (err error) {
	if r.namer == nil {
		if r.namer, err = r.namers.Acquire(); err != nil {
			return err
		}
	}
	if r.maps == nil {
		if r.maps, err = r.policy.OpenRuleMaps(); err != nil {
			return err
		}
		var entry driver.Ruling
		_ = r.table().Lookup(matchedKey, &entry) // It is missing until a rule has matched.
		r.matched = entry.File
	}
	if r.feed == nil {
		r.feed, err = pagecache.StartFeed(r.maps[driver.QuestionsMap], func(key []byte) {
			select {
			case r.questions <- binary.NativeEndian.Uint64(key):
			default:
			}
			r.asked()
		})
	}
	return err
}

// close takes nil too.
func (r *rules) close() (err error) {
	if r == nil {
		return nil
	}
	if r.memory.Set(0); r.feed != nil {
		err = r.feed.Close()
	}
	if (&ebpf.Collection{Maps: r.maps}).Close(); r.namer != nil {
		r.namers.Release()
	}
	return err
}

// step names the new files, as far as the cgroup's CPU quota allows. To catch up it goes through all files, unless that takes long.
func (r *rules) step(catchUp bool) named {
	var dueAt time.Time
	if r.quota.Allows() {
		if err := r.advance(catchUp); !endsAttachment(err) && r.failure.note(err) {
			logrus.WithField("id", r.spec.ID).WithError(err).Warn("cannot apply the rules now, and will try again")
		}
		dueAt = time.Now().Add(max(time.Until(r.passAt), r.failure.pause, firstRetry))
	} else {
		dueAt = time.Now().Add(r.quota.Pause())
	}
	result := named{r.changed, r.dropping, dueAt, r.passAt, r.memory.Bytes(), r.spec.Controls.Rules.Unmatched(r.matched), nil, r.maps[driver.KeepingMap]}
	if r.changed = false; r.failure.err != nil {
		result.unmet = append(result.unmet, fmt.Sprintf("its rules could not be applied, and the agent keeps trying: %.300s", r.failure.err))
	}
	if r.overfull {
		result.unmet = append(result.unmet, fmt.Sprintf("over %d cached files have a rule, so further ones may get none; use narrower patterns", r.mostFiles))
	}
	return result
}

func (r *rules) advance(catchUp bool) (err error) {
	if err := r.open(); err != nil {
		return err
	}
	r.feed.Flush()
	if wait := time.Until(r.passAt); wait <= 0 || catchUp && wait <= controls.PassInterval {
		spent := cpu.TimeOf(func() { err = r.pass() })
		r.quota.Spend(spent)
		r.passAt = time.Now().Add(max(controls.PassInterval, controls.RoutineRest*spent))
	}
	if len(r.questions) > 0 && err == nil {
		r.quota.Spend(cpu.TimeOf(func() { err = r.answer() }))
	}
	return err
}

// enforcement adds what the driver has kept, as of now.
func (n named) enforcement() *engine.Enforcement {
	var keeping driver.Keeping
	if n.keeping != nil {
		_ = n.keeping.Lookup(uint32(0), &keeping) // An array has each of its slots.
	}
	e := &engine.Enforcement{KeptBytes: keeping.Pages * page.Size, Unmatched: n.unmatched, Unmet: slices.Clone(n.unmet)}
	if keeping.Crowded && keeping.Lost {
		e.Unmet = append(e.Unmet, "more is kept than fits, so the policy chooses among it; keep fewer files, or raise the memory limit or max-cache")
	}
	return e
}

// answer rules on the files that the driver has asked about.
func (r *rules) answer() error {
	if r.view.Refresh() {
		if err := r.pass(); err != nil {
			return err
		}
	}
	// A full queue may have lost the driver's request for a review.
	r.changed = r.changed || len(r.questions) == maxQuestions
	for range len(r.questions) {
		var ruling driver.Ruling
		if key := <-r.questions; key == matchedKey {
			r.changed = true
		} else if r.table().Lookup(key, &ruling) == nil {
			if _, err := r.rule(key, &ruling); err != nil {
				return err
			}
		}
	}
	return nil
}

// rule brings one entry up to date. It reports whether the file is still cached.
func (r *rules) rule(key uint64, ruling *driver.Ruling) (cached bool, err error) {
	file, err := r.namer.Describe(key)
	if err != nil || file.ID != pagecache.IDOf(ruling.File) {
		return false, err
	}
	before := ruling.Rule
	// The kernel can forget a name while the pages stay. The file then keeps its rule.
	if file.Named() && file.Regular {
		ruling.Rule = r.match(file)
	}
	r.dropping = r.dropping || ruling.Rule == driver.RuleDrop && file.Pages > 0
	if ruling.Rule != before {
		r.changed = r.changed || ruling.Rule != driver.RuleNone || before == driver.RuleKeep
		err = r.table().Put(key, ruling)
	}
	// A file under drop is often empty, and would have to be named again.
	return file.Pages > 0 || ruling.Rule == driver.RuleDrop && !file.Deleted && !r.thinned, err
}

func (r *rules) match(file pagecache.File) driver.Rule {
	winner, matched := r.spec.Controls.Rules.Match(r.view.Paths(file))
	if matched&^r.matched != 0 {
		r.matched |= matched
		_ = r.table().Put(matchedKey, driver.Ruling{File: r.matched}) // In a full table, only this agent remembers.
	}
	switch {
	case winner == nil:
		return driver.RuleNone
	case winner.Control == controls.Keep:
		return driver.RuleKeep
	}
	return driver.RuleDrop
}

// pass goes through all files, since any may have been renamed or have left the cache.
func (r *rules) pass() error {
	r.view.Refresh()
	r.dropping = false
	var gone, unruled []uint64
	var key uint64
	var ruling driver.Ruling
	ruled, entries := 0, r.table().Iterate()
	for entries.Next(&key, &ruling) {
		if key == matchedKey {
			continue
		}
		switch cached, err := r.rule(key, &ruling); {
		case err != nil:
			return err
		case !cached:
			gone = append(gone, key)
		case ruling.Rule == driver.RuleKeep || ruling.Rule == driver.RuleDrop:
			ruled++
		default:
			unruled = append(unruled, key)
		}
	}
	// This leaves room for those that come between two passes.
	r.mostFiles = int(r.table().MaxEntries()) * 3 / 4
	if r.memory.Resize(uint64(ruled+len(unruled))*entryBytes, budget.Needed) != nil {
		r.mostFiles = int(r.memory.Bytes() / entryBytes)
	}
	if r.thinned, r.overfull = ruled+len(unruled) > r.mostFiles, ruled > r.mostFiles; r.thinned {
		gone = append(gone, unruled...)
		r.memory.Set(uint64(ruled) * entryBytes)
	}
	for _, key := range gone {
		_ = r.table().Delete(key) // Only this deletes.
	}
	// A table that keeps changing can end a pass early, and the next makes up for it.
	if err := entries.Err(); !errors.Is(err, ebpf.ErrIterationAborted) {
		return err
	}
	return nil
}
