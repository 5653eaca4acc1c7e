/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The uses that a fault stands for. Linux maps the cached pages around the one that faulted,
 * and their uses then cause no fault. A thread that goes through the file in order
 * is taken to use those that follow. For any other, only its own page counts.
 */
#ifndef PAGECACHE_FAULT_H
#define PAGECACHE_FAULT_H

#include "sighting.h"
#include "views.h"

#define MAX_FAULT_AROUND 512

struct fault_walk {
	struct lookup lookup;
	struct folio_copy copy;
	u32 next, last; /* narrow, since Linux 6.1 has no stack to spare here */
};

static __always_inline bool is_mapped(struct fault_walk *walk, u64 index)
{
	return find_folio(&walk->lookup, index, &walk->copy) && folio_mapped((void *)&walk->copy);
}

static long fault_around_step(u32 index, struct fault_walk *walk)
{
	struct folio *folio = (void *)&walk->copy;

	if (walk->next > walk->last || !find_folio(&walk->lookup, walk->next, &walk->copy))
		return 1;
	walk->next = folio->index + (1ULL << folio_order(folio));
	/* A folio with the read-ahead mark gets a fault of its own. */
	if (!folio_mapped(folio) && !folio_test(folio, PG_reclaim))
		trace_mapped_use(&walk->copy);
	return 0;
}

static __always_inline int trace_fault(struct vm_fault *fault, u64 last)
{
	u32 slot = slot_of_task(bpf_get_current_task_btf());
	struct vm_area_struct *area = fault->vma;
	u64 index = fault->pgoff, flags;
	struct cachebpf_channel *channel;
	struct fault_walk walk;
	struct folio *folio = (void *)&walk.copy;

	if (attention_of(slot) == UNWATCHED)
		return 0;
	/* Code is left to the kernel while it is mapped, and starting a program should stay cheap. */
	flags = PEEK(*(u64 *)((void *)area + bpf_core_field_offset(area->vm_flags)));
	if (flags & VM_EXEC)
		return 0;
	walk = (struct fault_walk){ .lookup.mapping = as_number(area->vm_file->f_mapping),
				    .last = last };
	if (!find_folio(&walk.lookup, index, &walk.copy) || !folio_test(folio, PG_uptodate) ||
	    folio_test(folio, PG_swapbacked))
		return 0;
	walk.next = folio->index + (1ULL << folio_order(folio));
	trace_mapped_use(&walk.copy);
	channel = channel_at(slot);
	if (channel && !channel->count_only)
		announce(slot, walk.lookup.mapping);

	/* One mapped page just before may be chance. */
	if (index < area->vm_pgoff + 3 ||
	    (is_mapped(&walk, index - 1) && is_mapped(&walk, index - 3)))
		bpf_loop(MAX_FAULT_AROUND, fault_around_step, &walk, 0);
	return 0;
}

#endif /* PAGECACHE_FAULT_H */
