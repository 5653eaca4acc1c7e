// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("A queue in which a page that was used again gets another turn.",
	       "Hot sets, with hits that take no lock.", "Scans and loops.");
CACHEBPF_PARAM(turns, 1, 1, 8, "The most turns that a page can save up.");

static cachebpf_list ring;

static int clock_init(void)
{
	ring = cachebpf_list_create();
	return 0;
}

static void clock_added(cachebpf_folio folio)
{
	cachebpf_list_add(ring, folio, CACHEBPF_TAIL);
}

static void clock_accessed(cachebpf_folio folio)
{
	cachebpf_folio_set_state(folio, min(cachebpf_folio_state(folio) + 1, (u64)turns));
}

CACHEBPF_SWEEPER(spend_turn, folio)
{
	u64 saved = cachebpf_folio_state(folio);

	cachebpf_folio_set_state(folio, saved ? saved - 1 : 0);
	return saved ? CACHEBPF_TO_TAIL : CACHEBPF_EVICT;
}

static void clock_evict(u64 pages_wanted)
{
	cachebpf_list_sweep(cachebpf_list_head(ring), spend_turn);
}
CACHEBPF_POLICY(.policy_init = clock_init, .folio_added = clock_added,
		.folio_accessed = clock_accessed, .evict_folios = clock_evict);
