// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * Least frequently used, with ageing.
 *
 * A hit only raises the count in the folio's state. Folios wait on one list for
 * each power of two, and eviction takes from the lowest, moving up those whose
 * count has grown: constant work for each eviction, with no sampling. A sketch
 * keeps the counts of evicted folios, so that a popular one does not start anew.
 *
 * All counts halve at once, by a change of epoch. That takes every folio one
 * level down, so the lists just change roles.
 */
#include <cachebpf.h>
#include <cachebpf/sketch.h>

CACHEBPF_ABOUT(
	"Evicts the pages that are used least often; old uses fade.",
	"Skewed reads whose popular keys change slowly, such as key-value stores.",
	"Data that is hot only briefly: a new hot set is read several times before it stays.");
CACHEBPF_CANDIDATE();

CACHEBPF_PARAM(half_life, 6, 1, 1000,
	       "Counts halve each time this many times the cache's size has been evicted.");
CACHEBPF_PARAM(window, 2, 0, 50, "The percentage of the cache in which the newest pages are safe.");

/* For the counts 0, 1, 2-3, 4-7 and 8-15 */
#define LEVELS 5

static cachebpf_list newest;
static cachebpf_list levels[LEVELS];
static u64 evicted; /* pages, in this epoch */

/* A folio's state is its count, and above it the epoch in which that was true. */
static u64 state_for(u32 count)
{
	return (u64)cachebpf_sketch_epoch() << 32 | min(count, (u32)CACHEBPF_SKETCH_MAX);
}

static u32 count_in(u64 state)
{
	return (u32)state >> min(cachebpf_sketch_epoch() - (u32)(state >> 32), 31U);
}

static __always_inline cachebpf_list list_for(cachebpf_folio folio)
{
	u64 level = cachebpf_bit_length(count_in(cachebpf_folio_state(folio)));

	barrier_var(level);
	return level < LEVELS ? levels[level] : levels[LEVELS - 1];
}

static int lfu_init(void)
{
	newest = cachebpf_list_create();
	for (int i = 0; i < LEVELS; i++)
		levels[i] = cachebpf_list_create();
	return 0;
}

static long leave_window(u32 index, u64 *most)
{
	cachebpf_folio oldest;

	if (cachebpf_list_pages(newest) <= *most)
		return 1;
	oldest = cachebpf_list_head(newest);
	/* Its count includes the use that has just brought it in, so it loses a tie. */
	cachebpf_list_move(list_for(oldest), oldest, CACHEBPF_HEAD);
	return 0;
}

static void lfu_added(cachebpf_folio folio)
{
	u32 count = cachebpf_sketch_count(cachebpf_folio_key(folio));
	u64 most = cachebpf_capacity() * window / 100;

	cachebpf_folio_set_state(folio, state_for(count + 1));
	cachebpf_list_add(newest, folio, CACHEBPF_TAIL);
	bpf_loop(8, leave_window, &most, 0);
}

static u64 lfu_count(u64 state)
{
	return state_for(count_in(state) + 1);
}

static long evict_least(u32 moves, void *unused)
{
	for (int i = 0; i < LEVELS; i++) {
		cachebpf_folio folio = cachebpf_list_head(levels[i]);
		cachebpf_list due;

		if (!folio)
			continue;
		due = list_for(folio);
		if (due == levels[i] || moves == CACHEBPF_SWEEP_LIMIT) {
			cachebpf_evict(folio);
			return 1;
		}
		cachebpf_list_move(due, folio, CACHEBPF_TAIL);
		return 0;
	}
	cachebpf_evict(cachebpf_list_head(newest));
	return 1;
}

static void halve_counts(void)
{
	/* Eviction has long since emptied the lowest level. */
	cachebpf_list emptied = levels[0];

	for (int i = 0; i < LEVELS - 1; i++)
		levels[i] = levels[i + 1];
	levels[LEVELS - 1] = emptied;
	cachebpf_sketch_halve();
}

static void lfu_evict(u64 pages_wanted)
{
	if (evicted >= half_life * cachebpf_capacity()) {
		evicted = 0;
		halve_counts();
	}
	bpf_loop(CACHEBPF_SWEEP_LIMIT + 1, evict_least, NULL, 0);
}

static void lfu_removed(cachebpf_folio folio)
{
	if (!cachebpf_folio_proposed(folio))
		return;
	cachebpf_sketch_raise(cachebpf_folio_key(folio), count_in(cachebpf_folio_state(folio)));
	evicted += cachebpf_folio_pages(folio);
}

CACHEBPF_POLICY(.policy_init = lfu_init, .folio_added = lfu_added, .count_use = lfu_count,
		.evict_folios = lfu_evict, .folio_removed = lfu_removed, .approximate = true);
