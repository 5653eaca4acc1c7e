/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Shadows: a number that a folio leaves behind, as in Linux's own page cache. There
 * is room for about three caches' worth, for 24 bytes a page, and newer ones push
 * older ones out. They use the memory of ghost.h, so a policy includes only one of the two.
 *
 * In folio_accessed, call a list function first: these do not lock.
 */
#ifndef CACHEBPF_SHADOW_H
#define CACHEBPF_SHADOW_H

#include <cachebpf/folio.h>
#include <cachebpf/history.h>

#define __CACHEBPF_SHADOW_WAYS 4

/* From the newest to the oldest. Each has a fingerprint above its number, or is 0. */
struct __cachebpf_shadow_bucket {
	u64 ways[__CACHEBPF_SHADOW_WAYS];
};

CACHEBPF_TABLE(cachebpf_ghosts, struct __cachebpf_shadow_bucket, 3 * 1024 / __CACHEBPF_SHADOW_WAYS);

static __always_inline struct __cachebpf_shadow_bucket *__cachebpf_shadows_of(u64 key)
{
	return __cachebpf_history_slot(cachebpf_ghosts, __CACHEBPF_HISTORY_ENTRIES, key >> 32);
}

__noinline int cachebpf_shadow_leave(cachebpf_folio folio, u32 number)
{
	u64 key = cachebpf_folio_key(folio), moving = (key | 1) << 32 | number;
	struct __cachebpf_shadow_bucket *bucket = __cachebpf_shadows_of(key);

	for (int i = 0; bucket && moving && i < __CACHEBPF_SHADOW_WAYS; i++) {
		u64 older = bucket->ways[i];

		bucket->ways[i] = moving;
		moving = older;
	}
	return 0;
}

/* Removes the shadow of a folio with the same first page, and gives its number, or -1. */
__noinline s64 cachebpf_shadow_take(cachebpf_folio folio)
{
	u64 key = cachebpf_folio_key(folio);
	struct __cachebpf_shadow_bucket *bucket = __cachebpf_shadows_of(key);

	for (int i = 0; bucket && i < __CACHEBPF_SHADOW_WAYS; i++) {
		u64 shadow = bucket->ways[i];

		if (shadow >> 32 == (u32)(key | 1)) {
			bucket->ways[i] = 0;
			return (u32)shadow;
		}
	}
	return -1;
}

#endif /* CACHEBPF_SHADOW_H */
