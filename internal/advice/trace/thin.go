package trace

import "slices"

// Sample says that the trace has one page in so many of what was really used.
func (t *Trace) Sample() uint64 {
	if t.Recorded == nil {
		return 1
	}
	return t.Recorded.Sample
}

// Use describes a request. All those of a text trace are reads.
func (t *Trace) Use(request int) Use {
	if t.Recorded == nil {
		return Use{}
	}
	return t.Recorded.Uses[request]
}

// Thin keeps one page in factor, with all its requests, as a sampled recording would have.
// It also tells which of the result's requests stands for the one at mark.
func (t *Trace) Thin(factor uint64, mark int) (thin *Trace, thinMark int) {
	if factor <= 1 {
		return t, mark
	}
	dropped := func(page uint32) bool {
		// Pages are numbered in order of appearance, which follows a loop's own rhythm.
		hash := (uint64(page) + 1) * 0x9e3779b97f4a7c15
		return (hash^hash>>32)*0xbf58476d1ce4e5b9>>32%factor != 0
	}
	thin = &Trace{Pages: t.Pages, Recorded: &Recorded{}}
	if t.Recorded != nil {
		thin.Recorded.Threads, thin.Recorded.Cached = t.Recorded.Threads, slices.DeleteFunc(slices.Clone(t.Recorded.Cached), dropped)
	}
	thin.Recorded.Sample = t.Sample() * factor
	for i, page := range t.Requests {
		if i == mark {
			thinMark = len(thin.Requests)
		}
		if !dropped(page) {
			thin.Requests, thin.Recorded.Uses = append(thin.Requests, page), append(thin.Recorded.Uses, t.Use(i))
		}
	}
	return thin, thinMark
}

// WithoutForeignReads returns the trace with the reads of foreign pages made into uses
// that take room in the cache, and are neither hits nor misses.
func (t *Trace) WithoutForeignReads() *Trace {
	isForeignRead := func(use Use) bool { return use.Foreign && use.Action == Reading }
	if t.Recorded == nil || !slices.ContainsFunc(t.Recorded.Uses, isForeignRead) {
		return t
	}
	changed := &Trace{Requests: t.Requests, Pages: t.Pages, Recorded: new(*t.Recorded)}
	changed.Recorded.Uses = slices.Clone(t.Recorded.Uses)
	for i, use := range changed.Recorded.Uses {
		if isForeignRead(use) {
			changed.Recorded.Uses[i].Action = Writing
		}
	}
	return changed
}
