package pagecache

import (
	"cmp"
	"slices"
)

const (
	verdictMapped     = probesCachebpfVerdictCACHEBPF_VICTIM_MAPPED
	verdictMappedOnce = probesCachebpfVerdictCACHEBPF_VICTIM_MAPPED_ONCE
	// stuckMemory is the pages of mapped victims over which a share fades.
	stuckMemory = 4096
)

// mappings is a route's part in the pages that processes have mapped.
type mappings struct {
	adviser
	sweep
	// stuck is the share of the latest mapped victims that could not be paged out.
	stuck float64
	// These are buffers.
	views   []view
	victims []*victim
}

// openViews returns a file's views, with their processes open. They are valid until the next call.
func (r *Route) openViews(mapping uint64) (_ []view, err error) {
	m := &r.mappings
	for range 3 {
		if m.views, err = r.views(m.views[:0], mapping); err != nil || !m.opens(m.views) {
			return m.views, err
		}
	}
	return nil, nil
}

// planPageOut notes the victims that one process has mapped, and gives them the verdict that the driver knows.
func (r *Route) planPageOut(victims []victim) error {
	m, all, planned := &r.mappings, 0.0, 0.0
	m.victims = m.victims[:0]
	for i := range victims {
		if v := &victims[i]; v.Verdict == verdictMapped || v.Verdict == verdictMappedOnce {
			if all += float64(uint64(1) << v.Order); v.Verdict == verdictMappedOnce {
				m.victims = append(m.victims, v)
			}
			v.Verdict = verdictMapped
		}
	}
	if all == 0 {
		return nil
	}
	if _, err := r.probes.paging(); err != nil {
		m.victims = nil
	}
	slices.SortFunc(m.victims, func(a, b *victim) int {
		return cmp.Or(cmp.Compare(a.Mapping, b.Mapping), cmp.Compare(a.Index, b.Index))
	})
	var views []view
	for i, v := range m.victims {
		if i == 0 || v.Mapping != m.victims[i-1].Mapping {
			var err error
			if views, err = r.openViews(v.Mapping); err != nil {
				return err
			}
			// Pages whose use is not watched are the kernel's to judge.
			if !m.watch(v.Mapping) {
				views = nil
			}
		}
		if pages := uint64(1) << v.Order; m.plan(views, span{uint64(v.Index), uint64(v.Index) + pages}) {
			// Linux splits a large folio that is partly mapped, and pages out only that part.
			if planned += float64(pages); pages > 1 {
				v.Verdict = verdictDrop
			}
		}
	}
	if m.refusal != nil {
		planned = 0
	}
	m.stuck += (1 - planned/all - m.stuck) * min(all/stuckMemory, 1)
	return nil
}

// Stuck returns the share of the cgroup's mapped pages that Drop cannot evict, going by the latest victims.
// The error, if any, says why it can evict none.
func (r *Route) Stuck() (share float64, why error) {
	if r.mappings.stuck > 0 {
		_, why = r.probes.paging()
	}
	return r.mappings.stuck, cmp.Or(why, r.mappings.refusal)
}
