// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * W-TinyLFU (Einziger, Friedman and Manes, ACM Transactions on Storage, 2017).
 *
 * New folios enter a small LRU window. One that leaves the window gets into the
 * main cache, a segmented LRU, only if a sketch of recent uses rates it above
 * the folio that it would replace. A folio's state is its key in the sketch.
 */
#include <cachebpf.h>
#include <cachebpf/sketch.h>

CACHEBPF_ABOUT("Lets a new page replace an old one only if it has been used more often.",
	       "Skewed reads, search indexes, and loops larger than the cache.",
	       "Data that is hot only briefly.");
CACHEBPF_CANDIDATE();

CACHEBPF_PARAM(window, 1, 1, 90, "The percentage of the cache that admits every page.");
CACHEBPF_PARAM(sample, 10, 1, 1000,
	       "Counts halve after this many uses for each page of the cache.");

#define PROTECTED_PERCENT 80

static cachebpf_list recent, probation, protected_list;
static u64 uses; /* in pages, since the counts were halved */
/* The pages on all lists when the cache is full. The capacity also counts read-ahead. */
static u64 full_size;

static __always_inline u64 size(void)
{
	return full_size ?: cachebpf_capacity();
}

static __always_inline u64 window_share(void)
{
	return max(size() * window / 100, 1ULL);
}

static __always_inline u64 main_pages(void)
{
	return cachebpf_list_pages(probation) + cachebpf_list_pages(protected_list);
}

static __always_inline u32 frequency(cachebpf_folio folio)
{
	return cachebpf_sketch_count(cachebpf_folio_state(folio));
}

static __always_inline void record(cachebpf_folio folio)
{
	cachebpf_sketch_increment(cachebpf_folio_state(folio));
	uses += cachebpf_folio_pages(folio);
	if (uses >= sample * size()) {
		uses = 0;
		cachebpf_sketch_halve();
	}
}

static int tinylfu_init(void)
{
	recent = cachebpf_list_create();
	probation = cachebpf_list_create();
	protected_list = cachebpf_list_create();
	return 0;
}

/* While the main cache has room, there is no contest. */
CACHEBPF_VISITOR(fill_main, folio)
{
	u64 share = window_share();

	if (cachebpf_list_pages(recent) <= share || main_pages() + share >= size())
		return CACHEBPF_STOP;
	return CACHEBPF_MOVE_TO(probation);
}

static void tinylfu_added(cachebpf_folio folio)
{
	cachebpf_folio_set_state(folio, cachebpf_folio_key(folio));
	cachebpf_list_add(recent, folio, CACHEBPF_TAIL);
	record(folio);
	cachebpf_list_iterate(recent, fill_main, 8);
}

CACHEBPF_VISITOR(demote, folio)
{
	if (cachebpf_list_pages(protected_list) <=
	    (size() - window_share()) * PROTECTED_PERCENT / 100)
		return CACHEBPF_STOP;
	return CACHEBPF_MOVE_TO(probation);
}

static void tinylfu_accessed(cachebpf_folio folio)
{
	cachebpf_list from = cachebpf_folio_list(folio);

	cachebpf_list_move(from == recent ? recent : protected_list, folio, CACHEBPF_TAIL);
	record(folio);
	if (from == probation)
		cachebpf_list_iterate(protected_list, demote, 8);
}

/*
 * The candidate has just been used and the victim may be about to be, so a lead
 * of one does not unseat a folio that was used again. If it did, a loop would
 * lose a whole pass after each halving.
 */
static __always_inline bool beats(u32 candidate, u32 victim)
{
	return candidate > victim + (victim > 1);
}

static void tinylfu_evict(u64 pages_wanted)
{
	cachebpf_folio victim = cachebpf_list_head(probation) ?: cachebpf_list_head(protected_list);
	cachebpf_folio candidate = cachebpf_list_head(recent);
	u64 window_pages = cachebpf_list_pages(recent);

	full_size = cachebpf_steady_size(full_size, window_pages + main_pages());
	if (window_pages < window_share()) {
		cachebpf_evict(victim);
	} else if (victim && beats(frequency(candidate), frequency(victim))) {
		cachebpf_evict(victim);
		cachebpf_list_move(probation, candidate, CACHEBPF_TAIL);
	} else {
		cachebpf_evict(candidate);
	}
}

CACHEBPF_POLICY(.policy_init = tinylfu_init, .folio_added = tinylfu_added,
		.folio_accessed = tinylfu_accessed, .evict_folios = tinylfu_evict,
		.approximate = true);
