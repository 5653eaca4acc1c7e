// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * Linux's multi-generational LRU, as 6.12 treats files that are read and written.
 *
 * New folios join the oldest generation, which eviction goes through in order. A
 * hit moves nothing: it counts in the folio's state, and so raises its tier.
 * Eviction spares the top tier, and any other whose folios come back twice as often
 * as those of the lowest. Spared folios start again, at the front of the next generation.
 *
 * Once the oldest generation has under a quarter of the cache, Linux ages: new
 * folios join the next one, whose turn comes when the oldest is empty.
 */
#include <cachebpf.h>
#include <cachebpf/shadow.h>

CACHEBPF_ABOUT("Does as Linux's multi-generational LRU does.",
	       "Standing in for the kernel's own policy, in the simulator and in estimates.",
	       "All that the kernel's own is bad at, such as loops. It saves no disk reads.");

CACHEBPF_PARAM(evidence, 64, 1, 1024,
	       "The pages of a tier that must have come back before it is spared.");

#define TIERS 4
/* The uses after the first, as far as Linux counts them */
#define MAX_REUSES 4

/* In pages. Both halve with each generation. */
static struct tier {
	u64 returned, judged;
} tiers[TIERS];

static cachebpf_list oldest, next;
static u16 generation;
static bool aged;
static u32 lowest_spared;

static __always_inline u32 reuses_of(cachebpf_folio folio)
{
	return max(cachebpf_folio_state(folio), 1ULL) - 1;
}

static __always_inline struct tier *tier_for(u32 reuses)
{
	u64 tier = cachebpf_bit_length(reuses);

	barrier_var(tier);
	return &tiers[tier % TIERS];
}

static int mglru_init(void)
{
	oldest = cachebpf_list_create();
	next = cachebpf_list_create();
	return 0;
}

/* A shadow has the generation of its eviction, and below it the folio's re-uses. */
static void mglru_added(cachebpf_folio folio)
{
	s64 shadow = cachebpf_shadow_take(folio);
	u8 reuses = shadow >> 8 == generation ? shadow : 0;

	if (shadow >> 8 == generation)
		tier_for(reuses)->returned += cachebpf_folio_pages(folio);
	cachebpf_folio_set_state(folio, reuses >= MAX_REUSES - 1 ? 1 + MAX_REUSES :
								   !cachebpf_folio_dirty(folio));
	cachebpf_list_add(aged ? next : oldest, folio, CACHEBPF_TAIL);
}

static u64 mglru_count(u64 uses)
{
	return uses <= MAX_REUSES ? uses + 1 : uses;
}

static __always_inline u32 lowest_tier_to_spare(void)
{
	for (u32 i = 1; i < TIERS - 1; i++) {
		if (tiers[i].returned >= evidence &&
		    tiers[i].returned * (tiers[0].judged + evidence) >
			    2 * (tiers[0].returned + 1) * tiers[i].judged)
			return i;
	}
	return TIERS - 1;
}

static long evict_or_spare(u32 spared, void *unused)
{
	cachebpf_folio folio = cachebpf_list_head(oldest);
	u32 reuses = reuses_of(folio);

	if (cachebpf_bit_length(reuses) < lowest_spared || spared == CACHEBPF_SWEEP_LIMIT) {
		cachebpf_evict(folio);
		return 1;
	}
	tier_for(reuses)->judged += cachebpf_folio_pages(folio);
	cachebpf_folio_set_state(folio, 0);
	cachebpf_list_move(next, folio, CACHEBPF_HEAD);
	return 0;
}

static __always_inline void start_generation(void)
{
	cachebpf_list emptied = oldest;

	oldest = next;
	next = emptied;
	generation++;
	aged = false;
	for (int i = 0; i < TIERS; i++) {
		tiers[i].returned /= 2;
		tiers[i].judged /= 2;
	}
}

static void mglru_evict(u64 pages_wanted)
{
	if (!cachebpf_list_pages(oldest))
		start_generation();
	aged |= 3 * cachebpf_list_pages(oldest) < cachebpf_list_pages(next);
	lowest_spared = lowest_tier_to_spare();
	bpf_loop(CACHEBPF_SWEEP_LIMIT + 1, evict_or_spare, NULL, 0);
}

static void mglru_removed(cachebpf_folio folio)
{
	u32 reuses = reuses_of(folio);

	if (!cachebpf_folio_proposed(folio))
		return;
	tier_for(reuses)->judged += cachebpf_folio_pages(folio);
	cachebpf_shadow_leave(folio, generation << 8 | reuses);
}

CACHEBPF_POLICY(.policy_init = mglru_init, .folio_added = mglru_added, .count_use = mglru_count,
		.evict_folios = mglru_evict, .folio_removed = mglru_removed);
