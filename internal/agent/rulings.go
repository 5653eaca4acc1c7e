package agent

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/driver"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

// matchedKey is no file's. Its entry has a bit for each rule that has matched, which so outlasts the agent.
const matchedKey = uint64(0)

// rulings gives each file in a driver's table its rule.
type rulings struct {
	rules controls.Rules
	maps  pins.Maps
	namer *pagecache.Namer
	view  *pagecache.View

	matched uint64
	// changed says that folios may be in the wrong place, and dropping that files under drop had pages at the last pass.
	changed, dropping bool
	// thinned says that the last pass had to forget files, and overfull that those with a rule fill the table alone.
	thinned, overfull bool
}

func (r *rulings) table() *ebpf.Map { return r.maps[driver.RulingsMap] }

// recall learns which rules have matched under an earlier agent.
func (r *rulings) recall() {
	var entry driver.Ruling
	_ = r.table().Lookup(matchedKey, &entry) // It is missing until one has.
	r.matched = entry.File
}

// answer rules on the files that the driver has asked about.
func (r *rulings) answer(keys []uint64) error {
	if r.view.Refresh() {
		return r.pass()
	}
	for _, key := range keys {
		var ruling driver.Ruling
		if key == matchedKey {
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
func (r *rulings) rule(key uint64, ruling *driver.Ruling) (cached bool, err error) {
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

func (r *rulings) match(file pagecache.File) driver.Rule {
	winner, matched := r.rules.Match(r.view.Paths(file))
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
func (r *rulings) pass() error {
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
	if r.thinned, r.overfull = ruled+len(unruled) > r.mostFiles(), ruled > r.mostFiles(); r.thinned {
		gone = append(gone, unruled...)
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

// mostFiles leaves room for those that come between two passes.
func (r *rulings) mostFiles() int { return int(r.table().MaxEntries()) * 3 / 4 }

func (r *rulings) report(e *engine.Enforcement) {
	var keeping driver.Keeping
	_ = r.maps[driver.KeepingMap].Lookup(uint32(0), &keeping) // An array has each of its slots.
	e.KeptBytes, e.Unmatched = keeping.Pages*pageSize, r.rules.Unmatched(r.matched)
	if keeping.Crowded && keeping.Lost {
		e.Unmet = append(e.Unmet, "more is kept than fits, so the policy chooses among it; keep fewer files, or raise the memory limit or max-cache")
	}
	if r.overfull {
		e.Unmet = append(e.Unmet, fmt.Sprintf("over %d cached files have a rule, so further ones may get none; use narrower patterns", r.mostFiles()))
	}
}
