// SPDX-License-Identifier: GPL-2.0
//go:build ignore

#include <cachebpf.h>

CACHEBPF_ABOUT("The built-in lru, but not approximate.", "Tests.", "All else.");

static cachebpf_list recency;

static int init(void)
{
	recency = cachebpf_list_create();
	cachebpf_list_move_on_use(recency, recency, CACHEBPF_TAIL);
	return 0;
}

static void added(cachebpf_folio folio)
{
	cachebpf_list_add(recency, folio, CACHEBPF_TAIL);
}

static void evict(u64 pages_wanted)
{
	cachebpf_evict(cachebpf_list_head(recency));
}

CACHEBPF_POLICY(.policy_init = init, .folio_added = added, .evict_folios = evict);
