/* SPDX-License-Identifier: GPL-2.0 */
/* A round of eviction: first what nobody wants, then what the policy proposes. */
#ifndef DRIVER_EVICT_H
#define DRIVER_EVICT_H

#include "dirty.h"
#include "review.h"

/* Why eviction runs */
#define __CACHEBPF_EVICT_RECLAIM 0
#define __CACHEBPF_EVICT_TRIM 1 /* cachebpf_request_trim() asked for it */
#define __CACHEBPF_EVICT_REVIEW 2

#define __CACHEBPF_MAX_IDLE_CALLS 4

static long __cachebpf_evict_step(u32 index, void *unused)
{
	u64 wanted = __cachebpf_events.wanted;
	u32 steps;

	if (!wanted || __cachebpf_out_of_time(index))
		return 1;
	__cachebpf_call_evict_folios(wanted);
	steps = __cachebpf_renew_steps();
	if (__cachebpf_events.wanted == wanted)
		return ++__cachebpf_events.idle_calls == __CACHEBPF_MAX_IDLE_CALLS;
	__cachebpf_events.idle_calls = 0;
	return steps > __CACHEBPF_LONG_CALLBACK_STEPS;
}

static long __cachebpf_evict_head_step(u32 index, cachebpf_list *list)
{
	return !__cachebpf_events.wanted || !cachebpf_evict(cachebpf_list_head(*list));
}

/* Drops one rejected folio, unless the list is down to `keep` pages. */
static __always_inline long __cachebpf_drop_step(cachebpf_list list, u64 keep)
{
	cachebpf_folio folio = cachebpf_list_head(list);

	if (!__cachebpf_events.wanted || cachebpf_list_pages(list) <= keep)
		return 1;
	/* A mapping keeps a folio in use for an unknown time, so the policy has to judge it. */
	if (cachebpf_folio_mapped(folio)) {
		__cachebpf_offer_for(folio, true, false);
		return 0;
	}
	if (cachebpf_folio_dirty(folio)) {
		cachebpf_list_move(__CACHEBPF_UNWRITTEN, folio, CACHEBPF_TAIL);
		__cachebpf_events.left_unwritten = true;
		if (__cachebpf_sees_writeback())
			return 0;
	}
	return !cachebpf_evict(folio);
}

static long __cachebpf_drop_rejected_step(u32 index, u64 *keep)
{
	return __cachebpf_drop_step(__CACHEBPF_REJECTED, *keep);
}

static long __cachebpf_drop_unwritten_step(u32 index, void *unused)
{
	return __cachebpf_drop_step(__CACHEBPF_UNWRITTEN, 0);
}

static __always_inline bool __cachebpf_is_kept(cachebpf_folio folio)
{
	struct cachebpf_ruling *ruling = CONTROL(keeps) ? __cachebpf_ruling_of(folio) : NULL;

	return ruling && ruling->rule == CACHEBPF_RULE_KEEP;
}

/* A folio that has stayed once may never go, as if it is running code. The policy has to judge it. */
static long __cachebpf_evict_wasted_step(u32 index, void *unused)
{
	u64 state;
	cachebpf_folio oldest = __cachebpf_overdue(&state);

	if (!oldest || !__cachebpf_events.wanted)
		return 1;
	if (state & __CACHEBPF_WAS_PROPOSED || __cachebpf_is_kept(oldest)) {
		__cachebpf_offer_for(oldest, state & __CACHEBPF_READER_MATCHED, false);
		return __cachebpf_out_of_time(index);
	}
	cachebpf_folio_set_state(oldest, state | __CACHEBPF_WAS_PROPOSED);
	return !cachebpf_evict(oldest);
}

static __always_inline bool __cachebpf_too_much_unused(void)
{
	u64 capacity = cachebpf_capacity();

	return cachebpf_list_pages(__CACHEBPF_UNUSED) >
	       max(capacity / 2, __cachebpf_in_flight(capacity) + __cachebpf_read_ahead());
}

/* If a wait has freed nothing, the policy's victims are a better choice than the kernel's. */
static __always_inline bool __cachebpf_waiting_helps(void)
{
	u64 before = __cachebpf_events.awaited, now = cachebpf_list_pages(__CACHEBPF_UNWRITTEN);

	if (!CONTROL(drops))
		return true;
	__cachebpf_events.awaited = !before || now < before ? now : 0;
	return __cachebpf_events.awaited;
}

static __always_inline void __cachebpf_evict_rejected(u32 pages, bool trims)
{
	cachebpf_list unwritten = __CACHEBPF_UNWRITTEN;
	/* A trim that leaves unwritten folios has asked for another already. */
	bool trim_pending = !trims && cachebpf_list_pages(unwritten);
	u64 keep = trims ? __CACHEBPF_TRIM_KEEP : 0;

	__cachebpf_events.left_unwritten = trims && cachebpf_list_pages(unwritten);
	bpf_loop(pages + 256, __cachebpf_drop_rejected_step, &keep, 0);
	if (trims || __cachebpf_sees_writeback())
		bpf_loop(pages + 256, __cachebpf_drop_unwritten_step, NULL, 0);
	if (__cachebpf_events.left_unwritten && !trim_pending)
		cachebpf_request_trim();
	/* Writes outrun the disk. The engine waits for these, and admitted folios stay. */
	if (!trims && cachebpf_list_pages(unwritten) > cachebpf_capacity() / 4 &&
	    __cachebpf_waiting_helps())
		bpf_loop(pages, __cachebpf_evict_head_step, &unwritten, 0);
}

static long __cachebpf_evict_unkept_step(u32 index, u64 *leave)
{
	return !__cachebpf_events.wanted || cachebpf_list_pages(__CACHEBPF_UNKEPT) <= *leave ||
	       !cachebpf_evict(cachebpf_list_head(__CACHEBPF_UNKEPT));
}

/* Gives the policy kept folios to choose among, until a review has given it all. */
static long __cachebpf_hand_over_step(u32 index, void *unused)
{
	cachebpf_folio folio = cachebpf_list_head(__CACHEBPF_KEPT);

	if (!folio || __cachebpf_out_of_time(index))
		return 1;
	__cachebpf_offer_for(folio, false, false);
	return 0;
}

static __always_inline void __cachebpf_ask_policy(u32 pages)
{
	if (!POLICY_HAS(EVICT))
		return;
	__cachebpf_events.idle_calls = 0;
	__cachebpf_dirty.count = 0;
	bpf_loop(pages * __CACHEBPF_MAX_IDLE_CALLS, __cachebpf_evict_step, NULL, 0);
	__cachebpf_take_dirty();
}

/* Even in a crowded cache, what is not kept has a sixteenth, so that the program can run. */
static __always_inline void __cachebpf_evict_aside(u32 pages)
{
	cachebpf_list kept = __CACHEBPF_KEPT;
	u64 leave = 0;

	if (CONTROL(keeps)) {
		__cachebpf_judge_crowding();
		leave = __cachebpf_keeping.crowded ? cachebpf_capacity() / 16 + 1 : 0;
	}
	bpf_loop(pages, __cachebpf_evict_unkept_step, &leave, 0);
	if (CONTROL(keeps) && leave && __cachebpf_events.wanted) {
		if (POLICY_HAS(EVICT))
			bpf_loop(2 * pages, __cachebpf_hand_over_step, NULL, 0);
		else
			bpf_loop(pages, __cachebpf_evict_head_step, &kept, 0);
		__cachebpf_keeping.lost = true;
	}
}

static __always_inline bool __cachebpf_unused_must_go(u32 pages)
{
	if (__cachebpf_too_much_unused())
		return true;
	/* All else may be kept. */
	return __CACHEBPF_SETS_ASIDE && __cachebpf_events.wanted == pages &&
	       cachebpf_list_pages(__CACHEBPF_UNUSED) + cachebpf_list_pages(__CACHEBPF_KEPT) >
		       cachebpf_capacity() * 7 / 8;
}

/* Returns the pages that the policy could not propose, since it does not know them. */
static __always_inline u64 __cachebpf_on_evict(u32 pages, u32 why)
{
	cachebpf_list unused = __CACHEBPF_UNUSED;
	u64 held = 0;

	__cachebpf_events.wanted = pages;
	if (why == __CACHEBPF_EVICT_REVIEW)
		__cachebpf_on_review();
	else if (__CACHEBPF_REJECTS)
		__cachebpf_evict_rejected(pages, why == __CACHEBPF_EVICT_TRIM);
	if ((POLICY_HAS(EVICT) || __CACHEBPF_STANDS_IN) && why == __CACHEBPF_EVICT_RECLAIM) {
		__cachebpf_evict_written(pages);
		if (!__CACHEBPF_REJECTS && __cachebpf_events.wasteful)
			bpf_loop(2 * pages, __cachebpf_evict_wasted_step, NULL, 0);
		if (__CACHEBPF_SETS_ASIDE)
			__cachebpf_evict_aside(pages);
		__cachebpf_ask_policy(pages);
		/* Read-ahead that is all there is, as when memory is very tight */
		if (__cachebpf_events.wanted && __cachebpf_unused_must_go(pages))
			bpf_loop(pages, __cachebpf_evict_head_step, &unused, 0);
		/* A policy whose victims are all dirty has not failed to propose. */
		if (__cachebpf_takes_dirty() && __cachebpf_events.wanted == pages)
			cachebpf_evict(cachebpf_list_head(__CACHEBPF_UNWRITTEN));
	}
	__cachebpf_events.wanted = 0;
	if (__CACHEBPF_SETS_ASIDE)
		held = cachebpf_list_pages(__CACHEBPF_KEPT) +
		       cachebpf_list_pages(__CACHEBPF_UNKEPT);
	/* Dirty victims do not count, or the kernel engine would have them written early. */
	if (__CACHEBPF_REJECTS)
		held += cachebpf_list_pages(__CACHEBPF_REJECTED) +
			cachebpf_list_pages(__CACHEBPF_UNWRITTEN);
	return held + cachebpf_list_pages(__CACHEBPF_UNUSED);
}

#endif /* DRIVER_EVICT_H */
