// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023).
 *
 * New folios prove themselves in a small queue. Those that do move to the main
 * queue, a CLOCK. The others leave a ghost, which takes them straight to the
 * main queue if they return soon. A folio's state counts its hits, up to 3.
 */
#include <cachebpf.h>
#include <cachebpf/ghost.h>

CACHEBPF_ABOUT("Tries new pages in a small queue, and keeps those that are used again.",
	       "Hot sets mixed with scans and pages used once. A good first choice.",
	       "Loops much larger than the cache, and pages used just twice, far apart.");
CACHEBPF_CANDIDATE();

CACHEBPF_PARAM(small, 10, 1, 90, "The small queue's percentage of the cache.");

#define MAX_HITS 3
#define HITS_TO_PROMOTE 2
#define GHOST 0

static cachebpf_list small_queue, main_queue;

static int s3fifo_init(void)
{
	small_queue = cachebpf_list_create();
	main_queue = cachebpf_list_create();
	return 0;
}

static void s3fifo_added(cachebpf_folio folio)
{
	bool returns = cachebpf_ghost_take(GHOST, folio);

	cachebpf_list_add(returns ? main_queue : small_queue, folio, CACHEBPF_TAIL);
	cachebpf_ghost_trim(GHOST, cachebpf_capacity() * (100 - small) / 100);
}

static u64 s3fifo_count(u64 hits)
{
	return hits < MAX_HITS ? hits + 1 : hits;
}

CACHEBPF_SWEEPER(evict_small, folio)
{
	if (cachebpf_folio_state(folio) < HITS_TO_PROMOTE)
		return CACHEBPF_EVICT;
	cachebpf_folio_set_state(folio, 0);
	return CACHEBPF_MOVE_TO(main_queue);
}

CACHEBPF_SWEEPER(evict_main, folio)
{
	u64 hits = cachebpf_folio_state(folio);

	if (!hits)
		return CACHEBPF_EVICT;
	cachebpf_folio_set_state(folio, hits - 1);
	return CACHEBPF_TO_TAIL;
}

static void s3fifo_evict(u64 pages_wanted)
{
	u64 small_pages = cachebpf_list_pages(small_queue);
	u64 all_pages = small_pages + cachebpf_list_pages(main_queue);

	if (small_pages && small_pages >= all_pages * small / 100)
		cachebpf_list_sweep(cachebpf_list_head(small_queue), evict_small);
	else
		cachebpf_list_sweep(cachebpf_list_head(main_queue), evict_main);
}

static void s3fifo_removed(cachebpf_folio folio)
{
	if (cachebpf_folio_proposed(folio) && cachebpf_folio_list(folio) == small_queue)
		cachebpf_ghost_add(GHOST, folio);
}

CACHEBPF_POLICY(.policy_init = s3fifo_init, .folio_added = s3fifo_added, .count_use = s3fifo_count,
		.evict_folios = s3fifo_evict, .folio_removed = s3fifo_removed, .approximate = true);
