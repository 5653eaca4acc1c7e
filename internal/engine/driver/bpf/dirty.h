/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Victims that are dirty. Back on a policy's list, they would pile up where it evicts, and it
 * would soon propose nothing else. So the policy is told that they have gone. They wait on the
 * unwritten list, and go first once they are clean. A use gives one back, as if it were read again.
 */
#ifndef DRIVER_DIRTY_H
#define DRIVER_DIRTY_H

#include "events.h"

/* The others of a round go back to the policy, for a later one. */
#ifdef __CACHEBPF_KERNEL
#define __CACHEBPF_MAX_DIRTY_VICTIMS 32
#else
#define __CACHEBPF_MAX_DIRTY_VICTIMS 256
#endif

struct {
	/* The unwritten list's pages, had none left since the last round */
	u64 expected;
	u64 count;
	cachebpf_folio victims[__CACHEBPF_MAX_DIRTY_VICTIMS];
} __cachebpf_dirty __state;

/*
 * Only a policy whose hits wait for the lock can lose a folio that is still
 * cached. Where folios are rejected, the list is theirs.
 */
static __always_inline bool __cachebpf_takes_dirty(void)
{
#ifdef __CACHEBPF_MINIATURE
	return false;
#endif
	return POLICY_HAS(APPROXIMATE) && !__cachebpf_has_threads && !__CACHEBPF_REJECTS;
}

static __always_inline cachebpf_folio *__cachebpf_dirty_victim(u64 index)
{
	barrier_var(index);
	return &__cachebpf_dirty.victims[index % __CACHEBPF_MAX_DIRTY_VICTIMS];
}

static __always_inline void __cachebpf_note_victim(cachebpf_folio folio)
{
	if (__cachebpf_takes_dirty() && __cachebpf_is_dirty(folio) &&
	    __cachebpf_dirty.count < __CACHEBPF_MAX_DIRTY_VICTIMS)
		*__cachebpf_dirty_victim(__cachebpf_dirty.count++) = folio;
}

static long __cachebpf_take_dirty_step(u32 index, void *unused)
{
	cachebpf_folio folio = *__cachebpf_dirty_victim(index);

	__cachebpf_renew_steps();
	__cachebpf_on_remove(folio, cachebpf_folio_list(folio));
	cachebpf_list_move(__CACHEBPF_UNWRITTEN, folio, CACHEBPF_TAIL);
	__cachebpf_dirty.expected += cachebpf_folio_pages(folio);
	return 0;
}

/* Takes those that have been noted since the count was cleared. */
static __always_inline void __cachebpf_take_dirty(void)
{
	if (__cachebpf_takes_dirty())
		bpf_loop(__cachebpf_dirty.count, __cachebpf_take_dirty_step, NULL, 0);
}

static long __cachebpf_evict_written_step(u32 index, void *unused)
{
	cachebpf_folio folio = cachebpf_list_head(__CACHEBPF_UNWRITTEN);

	if (!folio || !__cachebpf_events.wanted)
		return 1;
	if (__cachebpf_sees_writeback() && __cachebpf_is_dirty(folio))
		return !!cachebpf_list_move(__CACHEBPF_UNWRITTEN, folio, CACHEBPF_TAIL);
	return !cachebpf_evict(folio);
}

/* Tries a few, and more while that works, since files are written one at a time. */
static __always_inline void __cachebpf_evict_written(u32 pages)
{
	u64 waiting, left;

	if (!__cachebpf_takes_dirty())
		return;
	waiting = cachebpf_list_pages(__CACHEBPF_UNWRITTEN);
	left = __cachebpf_dirty.expected - min(waiting, __cachebpf_dirty.expected);
	__cachebpf_dirty.expected = waiting;
	bpf_loop(min(min(pages / 4 + 1 + 2 * left, 2ULL * pages), waiting),
		 __cachebpf_evict_written_step, NULL, 0);
}

#endif /* DRIVER_DIRTY_H */
