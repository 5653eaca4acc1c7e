/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A review, for which the agent has the engine go through all folios. It drops those
 * that are idle or under the rule drop, and moves those whose rule came late or has changed.
 */
#ifndef DRIVER_REVIEW_H
#define DRIVER_REVIEW_H

#include "events.h"

/* More than an engine shows in one round */
#define __CACHEBPF_REVIEW_STEPS 4096

/* Gives CACHEBPF_NO_FOLIO at the end of the round. */
__cachebpf_control_primitive cachebpf_folio cachebpf_review_next(void);
/* Whether three of the reviews that age folios have come to this one since its last use */
__cachebpf_control_primitive bool cachebpf_folio_idle(cachebpf_folio folio);

static __always_inline bool __cachebpf_is_due(cachebpf_folio folio, cachebpf_list list,
					      const struct cachebpf_ruling *ruling, u64 now)
{
	if (ruling->rule == CACHEBPF_RULE_KEEP)
		return false;
	/* What is mapped, or on the SDK's lists, may be just ahead of a reader or just behind it. */
	if (ruling->rule == CACHEBPF_RULE_DROP)
		return now > ruling->used_ns + __CACHEBPF_QUIET_NS ||
		       !(__cachebpf_is_sdk_list(list) || cachebpf_folio_mapped(folio));
	return CONTROL(expires) && cachebpf_folio_idle(folio);
}

static __always_inline bool __cachebpf_is_misplaced(cachebpf_list list, enum cachebpf_rule rule)
{
	if (__cachebpf_is_sdk_list(list))
		return list != __CACHEBPF_UNUSED && rule == CACHEBPF_RULE_KEEP;
	return __cachebpf_home_of(rule) != (__cachebpf_is_aside(list) ? list : CACHEBPF_NO_LIST);
}

static long __cachebpf_review_step(u32 index, u64 *now)
{
	cachebpf_folio folio = cachebpf_review_next();
	struct cachebpf_ruling *known, ruling = {};
	cachebpf_list list;

	if (!folio)
		return 1;
	list = cachebpf_folio_list(folio);
	known = __CACHEBPF_HAS_RULES ? __cachebpf_ruling_of(folio) : NULL;
	if (known)
		ruling = *known;
	if (__cachebpf_is_due(folio, list, &ruling, *now)) {
		if (!__cachebpf_sees_writeback() || !cachebpf_folio_dirty(folio))
			__cachebpf_propose(folio);
	} else if (CONTROL(keeps) && __cachebpf_is_misplaced(list, ruling.rule)) {
		__cachebpf_renew_steps();
		__cachebpf_on_remove(folio, list);
		__cachebpf_offer_for(folio, false, false);
	}
	return 0;
}

static __always_inline void __cachebpf_on_review(void)
{
	u64 now;

	if (!__CACHEBPF_HAS_RULES && !CONTROL(expires))
		return;
	now = bpf_ktime_get_ns();
	bpf_loop(__CACHEBPF_REVIEW_STEPS, __cachebpf_review_step, &now, 0);
	if (CONTROL(keeps))
		__cachebpf_keeping.pages = cachebpf_list_pages(__CACHEBPF_KEPT);
}

#endif /* DRIVER_REVIEW_H */
