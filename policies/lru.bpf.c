// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/* Least recently used. Only the hottest folios are out of order, and those by little. */
#include <cachebpf.h>

CACHEBPF_ABOUT("Evicts the page that has gone unused for longest.",
	       "Working sets that drift, where recent use predicts the next.",
	       "Scans, which flush the hot set, and loops larger than the cache, which never hit.");
CACHEBPF_CANDIDATE();

static cachebpf_list recency;

static int lru_init(void)
{
	recency = cachebpf_list_create();
	cachebpf_list_move_on_use(recency, recency, CACHEBPF_TAIL);
	return 0;
}

static void lru_added(cachebpf_folio folio)
{
	cachebpf_list_add(recency, folio, CACHEBPF_TAIL);
}

static void lru_evict(u64 pages_wanted)
{
	cachebpf_evict(cachebpf_list_head(recency));
}

CACHEBPF_POLICY(.policy_init = lru_init, .folio_added = lru_added, .evict_folios = lru_evict,
		.approximate = true);
