// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * Linux's classic LRU, as it treats files that are read and written.
 *
 * New folios join the inactive list, which eviction goes through in order. A
 * second use makes a folio active. So does coming back soon: after fewer evictions
 * and activations than there are active pages. The active list gives folios back
 * while it is too long, and for a moment after each such return.
 *
 * A folio's state is Linux's flag "referenced".
 */
#include <cachebpf.h>
#include <cachebpf/shadow.h>

CACHEBPF_ABOUT("Does as Linux's classic LRU, with its active and inactive lists, does.",
	       "Standing in for the kernel's own policy where MGLRU is off.",
	       "All that the kernel's own is bad at, such as loops. It saves no disk reads.");

CACHEBPF_PARAM(
	ratio, 1, 1, 1000,
	"The active pages for each inactive one. From 1 GiB of cache, Linux takes the root of ten times the GiB.");

/* The pages that Linux evicts before it looks again whether any has come back */
#define RECLAIM_BATCH 32
#define ONE_PAGE 256

static cachebpf_list inactive, active;
/* Pages evicted or activated so far. A shadow is the age at its eviction. */
static u32 age;
/* The evictions for which a return still makes the active list give folios back */
static u32 pressed_for;
/* What it owes, in parts of ONE_PAGE */
static s64 owed;

static int classic_init(void)
{
	inactive = cachebpf_list_create();
	active = cachebpf_list_create();
	return 0;
}

static __always_inline void activate(cachebpf_folio folio)
{
	cachebpf_list_move(active, folio, CACHEBPF_TAIL);
	age += cachebpf_folio_pages(folio);
}

static void classic_added(cachebpf_folio folio)
{
	s64 evicted_at = cachebpf_shadow_take(folio);
	/* Linux takes a write for no use. */
	bool written = cachebpf_folio_dirty(folio);

	cachebpf_folio_set_state(folio, !written);
	if (!written && evicted_at >= 0 && age - (u32)evicted_at <= cachebpf_list_pages(active)) {
		activate(folio);
		pressed_for = RECLAIM_BATCH;
	} else {
		cachebpf_list_add(inactive, folio, CACHEBPF_TAIL);
	}
}

static void classic_accessed(cachebpf_folio folio)
{
	if (!cachebpf_folio_state(folio)) {
		cachebpf_folio_set_state(folio, true);
	} else if (cachebpf_folio_list(folio) == inactive) {
		activate(folio);
		cachebpf_folio_set_state(folio, false);
	}
}

CACHEBPF_VISITOR(deactivate, folio)
{
	if (owed <= 0)
		return CACHEBPF_STOP;
	owed -= cachebpf_folio_pages(folio) * ONE_PAGE;
	return CACHEBPF_MOVE_TO(inactive);
}

static void classic_evict(u64 pages_wanted)
{
	u64 cold = cachebpf_list_pages(inactive), hot = cachebpf_list_pages(active);
	u32 pages = cachebpf_folio_pages(cachebpf_list_head(inactive)) ?: 1;

	/* Linux scans both lists in proportion to their lengths. */
	if (pressed_for || cold * ratio < hot) {
		owed = min(owed, 0LL) + pages * hot * ONE_PAGE / (cold ?: 1);
		cachebpf_list_iterate(active, deactivate, CACHEBPF_SWEEP_LIMIT);
	}
	pressed_for -= min(pressed_for, pages);
	cachebpf_evict(cachebpf_list_head(inactive));
}

static void classic_removed(cachebpf_folio folio)
{
	if (!cachebpf_folio_proposed(folio))
		return;
	cachebpf_shadow_leave(folio, age);
	age += cachebpf_folio_pages(folio);
}

CACHEBPF_POLICY(.policy_init = classic_init, .folio_added = classic_added,
		.folio_accessed = classic_accessed, .evict_folios = classic_evict,
		.folio_removed = classic_removed);
