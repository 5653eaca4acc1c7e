// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("FIFO that gets itself ejected if folios lose their state.", "Tests.", "Elsewhere.");

static cachebpf_list queue;

static int create(void)
{
	queue = cachebpf_list_create();
	return 0;
}

static void add(cachebpf_folio folio)
{
	cachebpf_folio_set_state(folio, cachebpf_folio_file(folio));
	cachebpf_list_add(queue, folio, CACHEBPF_TAIL);
}

static void evict(u64 pages_wanted)
{
	cachebpf_folio folio = cachebpf_list_head(queue);

	if (folio && cachebpf_folio_state(folio) != cachebpf_folio_file(folio))
		cachebpf_list_del(CACHEBPF_NO_FOLIO);
	cachebpf_evict(folio);
}

CACHEBPF_POLICY(.policy_init = create, .folio_added = add, .evict_folios = evict);
