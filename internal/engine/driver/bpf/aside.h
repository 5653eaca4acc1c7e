/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Two lists in LRU order, on which the driver sets folios aside from the policy.
 *
 * Kept folios go on the first, and the policy chooses among the rest. When they crowd
 * the cache, the two kinds change places: the policy gets the kept folios, and the
 * rest go on the second list, which is evicted first. In place of a policy that
 * proposes nothing, the driver uses both.
 */
#ifndef DRIVER_ASIDE_H
#define DRIVER_ASIDE_H

#include "rules.h"

/* They follow the SDK's own lists, and exist only for a container that needs them. */
#define __CACHEBPF_KEPT 4
#define __CACHEBPF_UNKEPT 5

#define __CACHEBPF_STANDS_IN (!POLICY_HAS(EVICT) && CONTROL(evicts))
#define __CACHEBPF_SETS_ASIDE (CONTROL(keeps) || __CACHEBPF_STANDS_IN)

static __always_inline bool __cachebpf_is_aside(cachebpf_list list)
{
	return __CACHEBPF_SETS_ASIDE && (list == __CACHEBPF_KEPT || list == __CACHEBPF_UNKEPT);
}

/* Where a folio belongs. CACHEBPF_NO_LIST stands for the policy. */
static __always_inline cachebpf_list __cachebpf_home_of(enum cachebpf_rule rule)
{
	if (__CACHEBPF_STANDS_IN)
		return rule == CACHEBPF_RULE_KEEP ? __CACHEBPF_KEPT : __CACHEBPF_UNKEPT;
	if (!CONTROL(keeps))
		return CACHEBPF_NO_LIST;
	if (rule == CACHEBPF_RULE_KEEP)
		return __cachebpf_keeping.crowded ? CACHEBPF_NO_LIST : __CACHEBPF_KEPT;
	return __cachebpf_keeping.crowded ? __CACHEBPF_UNKEPT : CACHEBPF_NO_LIST;
}

static __always_inline bool __cachebpf_kept_crowd(u64 cache_pages)
{
	return cachebpf_list_pages(__CACHEBPF_KEPT) > cache_pages * 3 / 4;
}

/* Whether a folio is kept, and few enough are that it would never be evicted from such a cache */
static __always_inline bool __cachebpf_is_safe(cachebpf_folio folio, u64 cache_pages)
{
	return CONTROL(keeps) && folio && cachebpf_folio_list(folio) == __CACHEBPF_KEPT &&
	       !__cachebpf_kept_crowd(cache_pages);
}

/* Crowding begins at three quarters of the cache, and ends when the rest have a third. */
static __always_inline void __cachebpf_judge_crowding(void)
{
	u64 capacity = cachebpf_capacity();
	bool crowded;

	__cachebpf_keeping.pages = cachebpf_list_pages(__CACHEBPF_KEPT);
	if (__cachebpf_keeping.crowded)
		crowded = cachebpf_list_pages(__CACHEBPF_UNKEPT) <= capacity / 3;
	else
		crowded = __cachebpf_kept_crowd(capacity);
	if (crowded == __cachebpf_keeping.crowded)
		return;
	__cachebpf_keeping.crowded = crowded;
	__cachebpf_keeping.lost = false;
	__cachebpf_ask(0);
}

#endif /* DRIVER_ASIDE_H */
